"""Escaping users' text in CSV cells, so that a spreadsheet does not run it as a formula."""

_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")


def to_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would evaluate. Numbers pass as they are."""
    return "'" + value if isinstance(value, str) and value.startswith(_GUARDED) else value


def from_cell(text: str) -> str:
    """The inverse of `to_cell`, for a column that holds text."""
    return text.removeprefix("'")
