"""Where a manifest's media is kept: in a folder, or on an origin. One reader serves both."""

import posixpath
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

from abrlab.credentials import without_credentials
from abrlab.errors import InputError

BaseUrls = tuple[tuple[str, ...], ...]
"""For each level of a manifest that has BaseURLs, from the outermost, its alternatives."""


class Span(NamedTuple):
    """Some bytes of a file."""

    path: str
    offset: int
    length: int
    is_estimate: bool = False
    """Set for the whole of a file on an origin, whose length has not been asked."""


class UrlQuery(NamedTuple):
    """Parameters that a manifest asks to have added to the URLs of its media."""

    text: str
    same_origin_only: bool


class Expected(NamedTuple):
    """What the manifest says of a media segment, against which an origin's response is checked."""

    init: bytes
    start_s: Fraction
    duration_s: Fraction
    following: Span | None
    """The track's next segment."""
    last: Span
    """The track's last segment."""


class Unavailable(InputError):
    """An origin did not give what it was asked for, after all tries."""

    def __init__(self, message: str, is_missing: bool = False) -> None:
        super().__init__(message)
        self.is_missing = is_missing
        """Whether it said that there is no such file."""


class MediaStore(ABC):
    is_remote = False
    """Whether each look costs a request, so that no reader may look at every segment."""
    manifest_query = ""
    """The query of the manifest's URL."""

    @abstractmethod
    def resolver(self, base_urls: BaseUrls, queries: Sequence[UrlQuery]) -> Callable[[str], str]:
        """What makes a URL for `holds` and `file` out of a reference under these BaseURLs."""

    @abstractmethod
    def holds(self, url: str) -> bool: ...

    @abstractmethod
    def file(self, url: str) -> Span:
        """The whole file."""

    @abstractmethod
    def size(self, path: str) -> int:
        """The true length of a span's file."""

    @abstractmethod
    def read(self, span: Span, expected: Expected | None = None) -> bytes:
        """A media segment."""

    def read_init(self, span: Span) -> bytes:
        return self.read(span)

    def read_index(self, span: Span) -> bytes:
        return self.read(span)

    def peek(self, span: Span) -> bytes:
        """A few bytes from the start of a box, near which the next few are likely to lie."""
        return self.read(span)

    def exact(self, span: Span) -> Span:
        return Span(span.path, 0, self.size(span.path)) if span.is_estimate else span


def file_name(path: str) -> str:
    """For a message."""
    return posixpath.basename(without_credentials(path).partition("?")[0])
