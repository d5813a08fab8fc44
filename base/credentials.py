"""Keeping a URL's credentials out of messages and stored results. A query counts, as it may be a token."""

import re
import shlex
import sys
from typing import Any, TypeVar

HIDDEN = "***"

Data = TypeVar("Data")

_NOT_THE_NEXT_URL = r"(?!,\s*https?:/)"
# The second form is a password with a / ? or # in it, which URL parsers do not recognise as one.
_USER = re.compile(
    rf"(https?:/+)(?:[^/?#\n]{{0,8192}}|[^/?#:@\[]*:(?!\d*[/?#])(?:{_NOT_THE_NEXT_URL}.){{0,8192}})@", re.I
)
_QUERY = re.compile(rf"(https?:/[^?\s]{{0,8192}}\?)(?:{_NOT_THE_NEXT_URL}[^\s\"])+", re.I)


def without_credentials(data: Data) -> Data:
    """Text or JSON-like data, with `***` for the user, password and query of each URL in it."""
    hidden: Any = data
    if isinstance(data, str):
        hidden = _QUERY.sub(rf"\1{HIDDEN}", _USER.sub(rf"\1{HIDDEN}@", data))
    elif isinstance(data, dict):
        hidden = {key: without_credentials(value) for key, value in data.items()}
    elif isinstance(data, list | tuple):
        hidden = [without_credentials(value) for value in data]
    return hidden  # type: ignore[no-any-return]


def lost_credentials(url: str) -> bool:
    """Whether `without_credentials` has removed anything from this URL."""
    return f"//{HIDDEN}@" in url or url.endswith(f"?{HIDDEN}")


def command_line() -> str:
    """The command that is running, to be stored with a result."""
    return shlex.join(["abrlab", *without_credentials(sys.argv[1:])])
