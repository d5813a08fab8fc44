"""The `abrlab` command line. `main` lists the commands, and the module that each is in.

A command imports the library code that it needs inside its function. `abrlab --help` imports every module
here, and should not have to load NumPy, SciPy, Matplotlib or aiohttp.
"""
