"""Opening a manifest's URL, and serving its segments.

Segments are fetched on the server's event loop. Opening happens before that loop exists, and manifest readers
are ordinary functions, so `OriginStore` runs each of their requests on a temporary loop.
"""

import asyncio
import re
from collections.abc import Callable, Coroutine, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from time import monotonic
from typing import Any
from urllib.parse import urljoin

from abrlab import limits
from abrlab.credentials import lost_credentials
from abrlab.errors import InputError
from abrlab.filekind import text_kind
from abrlab.media.content import Content, MemoryCache, Part
from abrlab.media.formats import integrity
from abrlab.media.ladder import Ladder, with_true_sizes
from abrlab.media.manifest import PackagedContent, SegmentKey
from abrlab.media.origin.client import DEFAULT_TIMEOUT_S, Client, FetchError, Request, Response
from abrlab.media.origin.fetcher import HEADER_BYTES, OriginFetcher, SharedTasks, complete
from abrlab.media.origin.urls import Access, Url, checked_url
from abrlab.media.presentation import Span
from abrlab.media.store import BaseUrls, MediaStore, Unavailable, UrlQuery, file_name
from abrlab.textfile import text_of

MIRRORS = 8
TIMEOUTS_TO_OPEN = 15

_MEMORY_BYTES = 32 * 2**20
"""Less than for content on disk, since the disk cache holds the rest."""
_READ_AHEAD_BYTES = 8 * 2**10
_MAX_SKIPPED_BYTES = 2**20
"""If a server ignores Range, a header that lies further into a file is read from a copy of the whole file."""

_BodyCheck = Callable[[bytes], object]


def open_origin(
    url: str,
    other_hosts: Iterable[str] = (),
    timeout_s: float | None = None,
    hosts_key: str = "origin_hosts",
) -> Content:
    """Fetch the manifest and each track's headers. `hosts_key` is what messages call `other_hosts`."""
    if lost_credentials(url):
        raise InputError("a stored result keeps no credentials; give the whole URL again, with --set")
    address = Url.parse(url)
    client = Client(Access(address, other_hosts, hosts_key), timeout_s or DEFAULT_TIMEOUT_S)
    if not _is_in_event_loop():
        return _open(address, client)
    with ThreadPoolExecutor(1) as thread:  # A notebook already runs a loop, and loops cannot be nested.
        return thread.submit(_open, address, client).result()


def _is_in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _open(address: Url, client: Client) -> Content:
    fetcher = None
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        try:
            manifest = runner.run(client.get([address], Request(limits.MANIFEST_BYTES), _check_manifest))
            client.access.is_signed |= bool(manifest.url.query)
            text = text_of(manifest.body, str(address), limits.MANIFEST_BYTES)
            fetcher = OriginFetcher(client, manifest)
            return OriginContent(text, str(address), OriginStore(fetcher, manifest.url, runner), fetcher)
        finally:
            runner.run(fetcher.close() if fetcher else client.close())


async def _check_manifest(response: Response) -> None:
    try:
        text = text_of(response.body, "the response", limits.MANIFEST_BYTES)
    except InputError as error:
        raise FetchError(str(error), tries=2) from None
    if re.search(r"</(\w+:)?MPD\s*>", text):
        return
    if re.search(r"<(\w+:)?MPD\b", text):
        raise FetchError("the manifest is cut short")
    if response.is_web_page:
        raise FetchError("this is a web page; give the URL of a DASH manifest (.mpd)", tries=2)
    if kind := text_kind(text):
        raise FetchError(f"this is {kind.name}, not a DASH manifest; {kind.advice}", tries=2)
    raise FetchError("this is not a DASH manifest; give the URL of one (.mpd)")


class OriginContent(PackagedContent):
    is_remote = True

    def __init__(self, manifest: str, name: str, store: MediaStore, fetcher: OriginFetcher) -> None:
        super().__init__(manifest, name, store)
        self._fetcher, self._fetches, self._memory = fetcher, SharedTasks(), MemoryCache(_MEMORY_BYTES)
        spans = [span for rung in self._rungs for span in rung.track.segments]
        self._has_estimates = any(span.is_estimate for span in spans)
        self._true_sizes: dict[int, dict[int, int]] = {}
        if self._has_estimates:
            self.warnings += (
                f"{name}: it gives no segment sizes, so each is estimated from its rung's bitrate until a "
                "player has fetched it; the sim engine and replay fetch none",
            )
        if any(span.path in fetcher.ignores_range and not span.is_estimate for span in spans):
            self.warnings += (
                f"{name}: the server ignores Range, so a rung's whole file is fetched when first needed",
            )

    def steered_ladder(self) -> Ladder:
        ladder = super().steered_ladder()
        return with_true_sizes(ladder, self._true_sizes) if self._has_estimates else ladder

    def fetch(self, part: Part, rung: int, segment: int) -> asyncio.Future[bytes]:
        key = self._key(part, rung, segment)
        if (data := self._memory.get(key)) is None:
            return self._fetches.start(key, partial(self._fetch, key))
        done: asyncio.Future[bytes] = asyncio.Future()
        done.set_result(data)
        return done

    async def close(self) -> None:
        await self._fetches.cancel_all()
        await self._fetcher.close()

    async def _fetch(self, key: SegmentKey) -> bytes:
        served, position = key.track, key.track.position(key.number)
        stored = await self._fetcher.segment(served.track, served.stored_init, position)
        if self._has_estimates and served in self._rungs:
            rung = self._rungs.index(served)
            self._true_sizes.setdefault(position, {})[rung] = len(self.steering_prefix(rung)) + len(stored)
        return self._repackage(key, stored)

    def _read(self, part: Part, rung: int, segment: int) -> bytes:
        raise NotImplementedError("segments from an origin are read with fetch")


class OriginStore(MediaStore):
    """The origin as a manifest reader sees it. Only URLs that its own resolvers made are fetched."""

    is_remote = True

    def __init__(self, fetcher: OriginFetcher, manifest: Url, runner: asyncio.Runner) -> None:
        self._fetcher, self._manifest, self._runner = fetcher, manifest, runner
        self.manifest_query = manifest.query
        self._deadline_s = monotonic() + TIMEOUTS_TO_OPEN * fetcher.client.timeout_s
        self._buffer = ("", 0, b"")
        """The path, offset and bytes of the last range that was fetched."""

    def resolver(self, base_urls: BaseUrls, queries: Sequence[UrlQuery]) -> Callable[[str], str]:
        bases = [self._manifest.whole]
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
                self._fetcher.mirrors[urls[0]] = urls
            return urls[0]

        return resolve

    def exists(self, url: str) -> bool:
        """True unless the origin says that the file does not exist."""
        try:
            self._read_ahead(Span(url, 0, 1))
        except Unavailable as error:
            return not error.is_missing
        return True

    def file(self, url: str) -> Span:
        return Span(url, 0, 0, is_estimate=True)

    def size(self, path: str) -> int:
        if path not in self._fetcher.file_bytes:
            self._read_ahead(Span(path, 0, 1))
        if path not in self._fetcher.file_bytes:
            raise Unavailable(f"the server does not state the length of {file_name(path)}")
        return self._fetcher.file_bytes[path]

    def read(self, span: Span) -> bytes:
        """The segment is not cached, since it cannot be fully checked until the track's times are known."""
        check = partial(integrity.check_segment, init=b"", is_byte_range=not span.is_estimate)
        return self._wait(partial(self._fetcher.uncached, span, check, limits.SEGMENT_BYTES))

    def read_init(self, span: Span) -> bytes:
        return self._read_header(span, integrity.check_init)

    def read_index(self, span: Span) -> bytes:
        return self._read_header(span, integrity.container_of)

    def peek(self, span: Span, check: _BodyCheck | None = None) -> bytes:
        limits.check_limit(f"{file_name(span.path)}: bytes in one header", span.length, HEADER_BYTES)
        if span.path in self._fetcher.ignores_range and span.offset > _MAX_SKIPPED_BYTES:
            return self._wait(partial(self._fetcher.cut_from_file, span, span.end))
        return complete(self._read_ahead(span, check), span)

    def _read_header(self, span: Span, check: _BodyCheck) -> bytes:
        headers = self._fetcher.headers
        if span not in headers:
            read_whole = partial(self._fetcher.uncached, span, check)
            headers[span] = self._wait(read_whole) if span.is_estimate else self.peek(span, check)
        return headers[span]

    def _read_ahead(self, span: Span, check: _BodyCheck | None = None) -> bytes:
        """The span's bytes, or fewer if the file ends sooner. More are fetched, for the next call."""

        def check_span(data: bytes) -> None:
            if check:
                check(data[: span.length])

        path, start, data = self._buffer
        if path == span.path and start <= span.offset and span.end <= start + len(data):
            with suppress(integrity.BadMedia):
                check_span(data := data[span.offset - start :])
                return data[: span.length]
        longer = span._replace(length=max(span.length, _READ_AHEAD_BYTES))
        data = self._wait(partial(self._fetcher.excerpt, longer, check_span))
        self._buffer = span.path, span.offset, data
        return data[: span.length]

    def _wait(self, fetch: Callable[[], Coroutine[Any, Any, bytes]]) -> bytes:
        if monotonic() > self._deadline_s:
            raise InputError(
                f"reading its headers is past the limit of {TIMEOUTS_TO_OPEN} times origin_timeout; "
                "raise origin_timeout, or give the manifest a SegmentTimeline"
            )
        return self._runner.run(fetch())

    def _allowed(self, urls: list[str]) -> list[str]:
        """The mirrors that may be fetched. If there are none, the error says why the first may not."""
        access, allowed = self._fetcher.client.access, []
        for url in urls:
            with suppress(InputError):
                access.check(Url.parse(url))
                allowed.append(url)
        if not allowed:
            access.check(Url.parse(urls[0]))
        return allowed[:MIRRORS]

    def _with_queries(self, text: str, queries: Sequence[UrlQuery]) -> str:
        url = Url.parse(text)
        added = (
            each.text for each in queries if url.server == self._manifest.server or not each.same_origin_only
        )
        parameters = "&".join([url.query, *added]).replace("#", "%23").split("&")
        return checked_url(f"{re.split('[?#]', text)[0]}?{'&'.join(dict.fromkeys(filter(None, parameters)))}")


def _join(base: str, reference: str) -> str:
    try:
        return urljoin(base, reference)
    except ValueError:
        return "invalid:"  # This is then refused, like any other URL that cannot be fetched.
