"""An origin as the manifest's reader sees it. It fetches only URLs that its own resolvers made."""

import re
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import NamedTuple
from urllib.parse import urljoin

from abrlab import limits
from abrlab.errors import InputError
from abrlab.media import integrity
from abrlab.media.origin.access import Url, checked_url
from abrlab.media.origin.changes import ChangeWatch, changed, check_media
from abrlab.media.origin.client import Client
from abrlab.media.origin.exchange import Fault, Reply, Version, Wanted
from abrlab.media.origin.flights import Flights
from abrlab.media.origin.shelf import Label, Shelf
from abrlab.media.store import BaseUrls, Expected, MediaStore, Span, Unavailable, UrlQuery, file_name
from abrlab.storage import fingerprint

MIRRORS = 8
HEADER_BYTES = 16 * 2**20
TIMEOUTS_TO_OPEN = 15

_BLOCK_BYTES = 8 * 2**10
_FIRST_FRAGMENT_BYTES = 64 * 2**10
_MOST_SKIPPED_BYTES = 2**20
_CACHE_VERSION = 2
"""Part of each cache key. Raise it when a check is added, so that older entries are not used."""
_REST_S = 1.0
"""After a failure, so that viewers who ask again do not hammer the origin."""


class _Piece(NamedTuple):
    """What one request fetches, and one entry of the cache holds."""

    path: str
    offset: int | None = None
    """None for the whole file."""
    length: int = 0
    expected: Expected | None = None
    """None for a file that holds a whole track, from a server that ignores Range."""


class OriginStore(MediaStore):
    """A span's path is its first mirror's URL."""

    is_remote = True

    def __init__(self, client: Client, manifest: Reply) -> None:
        self._client, self._manifest_url = client, manifest.url.whole
        self.manifest_query, self._manifest_modified = manifest.url.query, manifest.version.modified
        self._opened_by_s = time.monotonic() + TIMEOUTS_TO_OPEN * client.timeout_s
        self._watch = ChangeWatch(manifest.date, self._read_again)
        self._shelf, self._flights = Shelf(), Flights(self._fetch, _REST_S)
        self._mirrors: dict[str, list[str]] = {}
        self._seen: dict[str, int] = {}
        """By cache key, the checksum of each piece that the origin has sent or vouched for."""
        self._headers: dict[Span, bytes] = {}
        self._block: tuple[str, int, bytes] = ("", 0, b"")
        self._least_bytes: dict[str, int] = {}
        self.rangeless: set[str] = set()
        """Files whose server ignores Range. Each is fetched whole, and cut up here."""

    def resolver(self, base_urls: BaseUrls, queries: Sequence[UrlQuery]) -> Callable[[str], str]:
        bases = [self._manifest_url]
        for choices in base_urls:
            joined = (_join(base, choice) for base in bases for choice in choices[: MIRRORS**2])
            bases = list(islice(dict.fromkeys(joined), MIRRORS**2))

        def resolve(reference: str) -> str:
            if not (reference or base_urls):
                return ""
            urls = self._allowed(list(dict.fromkeys(_join(base, reference.strip()) for base in bases)))
            if queries:
                urls = [self._with_queries(url, queries) for url in urls]
            if len(urls) > 1:
                self._mirrors[urls[0]] = urls
            return urls[0]

        return resolve

    def holds(self, url: str) -> bool:
        """True, unless the origin says that it does not."""
        try:
            self._load_block(url, 0, 1)
        except Unavailable as error:
            return not error.is_missing
        return True

    def file(self, url: str) -> Span:
        return Span(url, 0, 0, is_estimate=True)

    def size(self, path: str) -> int:
        if path not in self._watch.file_bytes:
            self._load_block(path, 0, 1)
        if path not in self._watch.file_bytes:
            raise Unavailable(f"the server does not state the length of {file_name(path)}")
        return self._watch.file_bytes[path]

    def peek(self, span: Span) -> bytes:
        return self._peek(span, lambda data: None)

    def read_init(self, span: Span) -> bytes:
        return self._read_header(span, integrity.check_init)

    def read_index(self, span: Span) -> bytes:
        return self._read_header(span, lambda data: None)

    def read(self, span: Span, expected: Expected | None = None) -> bytes:
        if expected is None:  # Without the manifest's times, the check is too weak for the cache.
            return self._get(
                span,
                limits.SEGMENT_BYTES,
                partial(integrity.check_segment, init=b"", is_byte_range=not span.is_estimate),
            )
        if span.is_estimate:
            return self._part_of(_Piece(span.path, expected=expected), span)
        if span.path not in self.rangeless:
            return self._part_of(_Piece(*span[:3], expected), span)
        last = expected.last if expected.last.path == span.path else span
        self._least_bytes[span.path] = last.offset + last.length
        return self._part_of(_Piece(span.path), span)

    def _peek(self, span: Span, check: Callable[[bytes], None]) -> bytes:
        limits.check_limit(f"{file_name(span.path)}: bytes in one header", span.length, HEADER_BYTES)
        if span.path in self.rangeless and span.offset > _MOST_SKIPPED_BYTES:
            return self._part_of(_Piece(span.path), span)
        return _complete(self._load_block(span.path, span.offset, span.length, check), span)

    def _read_header(self, span: Span, check: Callable[[bytes], None]) -> bytes:
        if span not in self._headers:
            self._check_time()
            data = self._get(span, HEADER_BYTES, check) if span.is_estimate else self._peek(span, check)
            self._watch.note_header(span, data)
            self._headers[span] = data
        return self._headers[span]

    def _part_of(self, piece: _Piece, span: Span) -> bytes:
        start = span.offset - (piece.offset or 0)
        part = slice(None) if span.is_estimate else slice(start, start + span.length)
        key = self._key(piece)
        kept = self._shelf.take(key, part) if key in self._seen else None
        if kept and kept[0].checksum == self._seen[key]:
            return _complete(kept[1], span)
        return _complete(self._flights.join(piece).result()[part], span)

    def _fetch(self, piece: _Piece) -> bytes:
        """What an earlier run left in the cache counts once the origin has vouched for it."""
        key = self._key(piece)
        label, kept = self._shelf.take(key, slice(None)) or (None, b"")
        if label and label.checksum != zlib.crc32(kept):
            label = None
        if label and label.checksum == self._seen.get(key):
            return kept  # Another fetch ended a moment ago.

        def check(reply: Reply) -> None:
            body = kept if reply.body is None else reply.body
            with self._checking(piece.path, reply, piece.offset is not None or piece.path in self.rangeless):
                if reply.body is not None:
                    self._check_segment(piece, reply.body, reply.is_delimited)
            if self._seen.setdefault(key, checksum := zlib.crc32(body)) != checksum:
                raise changed()

        wanted = Wanted(limits.SEGMENT_BYTES, piece.offset, piece.length, self._validator(label))
        reply = self._client.get(self._urls(piece.path), wanted, check)
        if reply.body is None:
            return kept
        version = reply.version
        if version.modified == reply.date:  # The file may change again within this second.
            version = version._replace(modified="")
        label = Label(version, len(reply.body), self._seen[key], self._manifest_modified)
        self._shelf.put(key, label, reply.body)
        return reply.body

    def _validator(self, label: Label | None) -> Version | None:
        """If-Modified-Since misses a replacement by an older file, so the manifest must be unchanged too."""
        if label is None:
            return None
        is_dated = label.version.modified and label.manifest_modified == self._manifest_modified
        return label.version if label.version.etag or is_dated else None

    def _check_segment(self, piece: _Piece, body: bytes, is_delimited: bool) -> None:
        expected = piece.expected
        integrity.check_segment(body, expected.init if expected else b"", piece.offset is not None)
        if len(body) < (piece.length or self._least_bytes.get(piece.path, 0)):
            raise Fault("the file ends before the segment does", tries=2)
        if expected and piece.offset is None:
            self._check_timing(body, expected, is_delimited)

    def _check_timing(self, body: bytes, expected: Expected, is_delimited: bool) -> None:
        """Notice another segment, or one that is cut between two fragments.

        A manifest's times may be only nominal. So a segment that differs from them is still accepted if the
        next segment begins where it ends.
        """
        if not (timing := integrity.timing_of(body, expected.init)):
            return
        is_strict = timing.fragment_count > 1 or not is_delimited
        slack_s = timing.sample_s / 2 if is_strict else expected.duration_s / 10
        is_short = timing.duration_s < expected.duration_s - slack_s
        is_misplaced = abs(timing.start_s - expected.start_s) > expected.duration_s / 2
        if not (is_short or is_misplaced):
            return
        if expected.following:
            head = expected.following._replace(length=_FIRST_FRAGMENT_BYTES, is_estimate=False)
            try:
                following = integrity.timing_of(
                    self._get(head, limits.SEGMENT_BYTES, integrity.container_of), expected.init
                )
            except Unavailable:
                following = None
            if following and abs(following.start_s - timing.start_s - timing.duration_s) <= slack_s:
                return
        elif is_delimited or not is_short:
            return
        raise integrity.BadMedia(
            "the segment's timestamps are not those of the one requested"
            if is_misplaced
            else integrity.CUT_SHORT
        )

    def _load_block(
        self, path: str, offset: int, length: int, check: Callable[[bytes], None] = lambda data: None
    ) -> bytes:
        """Those bytes, or fewer if the file ends sooner. Some more are fetched, for the next call."""
        held_path, start, block = self._block
        if held_path == path and start <= offset and offset + length <= start + len(block):
            with suppress(integrity.BadMedia):
                check(data := block[offset - start :][:length])
                return data
        self._check_time()

        def check_reply(reply: Reply) -> None:
            body, file_bytes = reply.body or b"", reply.version.file_bytes
            with self._checking(path, reply, is_part=True):
                integrity.check_excerpt(body, file_bytes and file_bytes - offset)
                check(body[:length])

        wanted = Wanted(limits.SEGMENT_BYTES, offset, max(length, _BLOCK_BYTES))
        self._block = path, offset, self._client.get(self._urls(path), wanted, check_reply).body or b""
        return self._block[2][:length]

    def _get(self, span: Span, most_bytes: int, check: Callable[[bytes], object]) -> bytes:
        """Fetch without the cache."""

        def check_reply(reply: Reply) -> None:
            check_media(reply)
            with _as_fault():
                check(reply.body or b"")

        part = Wanted(limits.SEGMENT_BYTES, span.offset, span.length)
        wanted = Wanted(most_bytes) if span.is_estimate else part
        return self._client.get(self._urls(span.path), wanted, check_reply).body or b""

    def _read_again(self, header: Span) -> bytes:
        return self._get(header, HEADER_BYTES, integrity.container_of)

    @contextmanager
    def _checking(self, path: str, reply: Reply, is_part: bool) -> Iterator[None]:
        """The block checks the body. Nothing is learnt about a file from a reply that fails."""
        check_media(reply)
        if is_part and not reply.ignored_range and path not in self.rangeless:
            self._watch.check_length(path, reply.version.file_bytes)
        with _as_fault():
            yield
        self._watch.check(path, reply, is_part)
        if reply.ignored_range:
            self.rangeless.add(path)

    def _with_queries(self, text: str, queries: Sequence[UrlQuery]) -> str:
        url = Url.parse(text)
        is_same_origin = url[:3] == Url.parse(self._manifest_url)[:3]
        added = (query.text for query in queries if is_same_origin or not query.same_origin_only)
        parameters = "&".join([url.query, *added]).replace("#", "%23").split("&")
        return checked_url(f"{re.split('[?#]', text)[0]}?{'&'.join(dict.fromkeys(filter(None, parameters)))}")

    def _check_time(self) -> None:
        if time.monotonic() > self._opened_by_s:
            raise InputError(
                f"reading its headers is past the limit of {TIMEOUTS_TO_OPEN} times origin_timeout; "
                "raise that, or give the manifest a SegmentTimeline"
            )

    def _allowed(self, urls: list[str]) -> list[str]:
        allowed = []
        for url in urls:
            with suppress(InputError):
                self._client.access.check(Url.parse(url))
                allowed.append(url)
        if not allowed:
            self._client.access.check(Url.parse(urls[0]))
        return allowed[:MIRRORS]

    def _urls(self, path: str) -> list[Url]:
        return [self._client.access.check(Url.parse(url)) for url in self._mirrors.get(path, [path])]

    def _key(self, piece: _Piece) -> str:
        init = zlib.crc32(piece.expected.init) if piece.expected else None
        return fingerprint(_CACHE_VERSION, Url.parse(piece.path).whole, piece.offset, piece.length, init)


@contextmanager
def _as_fault() -> Iterator[None]:
    try:
        yield
    except integrity.BadMedia as error:
        # Some servers answer 200 with a message for a file that they lack.
        raise Fault(str(error), is_missing=isinstance(error, integrity.NotMedia)) from None


def _join(base: str, reference: str) -> str:
    try:
        return urljoin(base, reference)
    except ValueError:
        return "invalid:"  # which is refused like any other URL that cannot be fetched


def _complete(data: bytes, span: Span) -> bytes:
    if not span.is_estimate and len(data) != span.length:
        raise Unavailable(f"{file_name(span.path)} ends before byte {span.offset + span.length - 1:,}")
    return data
