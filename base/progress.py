"""The callback through which slow work reports its progress."""

from collections.abc import Callable

Progress = Callable[[float, float], None]
"""Called with the amount done and the total."""


def no_progress(done: float, total: float) -> None:
    """The default, which ignores progress."""
