"""abrlab's errors, and helpers for their messages. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

from abrlab.credentials import without_credentials


class AbrlabError(Exception):
    """The base of every error that abrlab raises on purpose."""

    plugin_id: int | None = None
    """The `id` of the plugin that failed, if one did. Unlike the plugin itself, it can be pickled."""


class InputError(AbrlabError):
    """The user's input is wrong. The message names the file, the key or line, and the fix. Exit status 2."""


class RunError(AbrlabError):
    """The input was fine, but the work failed. Exit status 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    names = sorted(known)
    nearest = get_close_matches(word[:100].lower(), names, n=1)
    shown = (name if name.isprintable() else repr(name) for name in names)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(shown)}"


def quote(text: object) -> str:
    """A user's value, short enough for a message, and with no URL's credentials."""
    shown = repr(without_credentials(text))
    return shown if len(shown) <= 80 else shown[:77] + "..."
