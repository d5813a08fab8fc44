"""Schedulers choose who transmits in each slot."""
