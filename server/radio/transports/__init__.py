"""How bytes get from the access point to a client. `contract.py` says what each kind must do."""
