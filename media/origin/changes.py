"""Telling whether a reply is whole, and belongs to the content that was opened."""

import math
import zlib
from collections.abc import Callable

from abrlab.media.origin.exchange import Fault, Reply, seconds_of
from abrlab.media.store import Span, Unavailable


def changed() -> Fault:
    return Fault("the content has changed on the server since abrlab opened it; start abrlab again", tries=2)


def check_media(reply: Reply) -> None:
    if reply.is_page:
        raise Fault("the server sends a web page in its place", tries=2, is_missing=True)
    if reply.body and reply.is_encoded:
        raise Fault("the server compresses it although asked not to; store the media as it is", tries=1)
    if reply.body == b"":
        raise Fault("the reply is empty")


class ChangeWatch:
    """A newer date or another ETag may only mean a new copy. Then the headers that were read settle it."""

    def __init__(self, opened: str, read_again: Callable[[Span], bytes]) -> None:
        """`opened` is the date on the origin's own clock."""
        self._checked_s = seconds_of(opened) or math.inf
        self._read_again = read_again
        self._headers: dict[Span, int] = {}
        self._tags: dict[tuple[str, str], tuple[str, str]] = {}
        self.file_bytes: dict[str, int] = {}
        """By path, of the files that are read in parts."""

    def note_header(self, span: Span, data: bytes) -> None:
        self._headers[span] = zlib.crc32(data)

    def check_length(self, path: str, file_bytes: int | None) -> None:
        if file_bytes is not None and self.file_bytes.get(path, file_bytes) != file_bytes:
            raise changed()

    def check(self, path: str, reply: Reply, is_part: bool) -> None:
        etag, modified, file_bytes = reply.version
        modified_s, where = seconds_of(modified) or 0.0, (path, reply.url.site)
        if is_part and file_bytes is not None:
            self.check_length(path, file_bytes)
            self.file_bytes[path] = file_bytes
        is_retagged = is_part and self._tags.setdefault(where, (etag, modified)) != (etag, modified)
        if is_retagged or modified_s > self._checked_s:
            self._check_headers()
            self._checked_s = max(self._checked_s, modified_s)
            if is_part:
                self._tags[where] = etag, modified

    def _check_headers(self) -> None:
        for span, checksum in list(self._headers.items()):
            try:
                if zlib.crc32(self._read_again(span)) != checksum:
                    raise changed()
            except Unavailable as error:
                raise Fault(f"it is newer than the manifest, and {error}", tries=1) from None
