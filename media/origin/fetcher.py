"""Fetching media from an origin, with checks and a cache on disk.

A response is used only if it is complete media (see `formats/integrity.py`), and belongs to the video that
was opened. A copy that an earlier run cached is used once the origin has confirmed it.
"""

import asyncio
import json
import math
import os
import threading
import zlib
from collections.abc import Callable, Coroutine, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from abrlab import limits
from abrlab.cache import add_entry, cache_limit_bytes, existing_entry, has_entry, keep_within
from abrlab.errors import RunError
from abrlab.media.formats import integrity
from abrlab.media.origin.client import Check, Client, FetchError, Request, Response, Version, timestamp_of
from abrlab.media.origin.urls import Url
from abrlab.media.presentation import Span, Track
from abrlab.media.store import Unavailable, file_name
from abrlab.storage import fingerprint

HEADER_BYTES = 16 * 2**20
FETCHES_AT_ONCE = 512

_FIRST_FRAGMENT_BYTES = 64 * 2**10
_LARGE_BODY_BYTES = 2**20
_COOLDOWN_S = 1.0
"""The pause before a download that failed is started again, so that viewers do not flood the origin."""
_CACHE_KIND = "origin"
_CACHE_VERSION = 2
"""Part of each cache key. Raise it when a check is added, so that older entries are not used."""
_HEADROOM = 0.05
"""Pruning frees this share of the cache's limit, and is not repeated until that has been filled."""
_MAX_UNWRITTEN_BYTES = 32 * 2**20

Result = TypeVar("Result")


class OriginFetcher:
    """Fetches the files of one manifest. A span's path is the URL of its first mirror."""

    def __init__(self, client: Client, manifest: Response) -> None:
        self.client = client
        self.mirrors: dict[str, list[str]] = {}
        """By path, for the files that have several URLs."""
        self.file_bytes: dict[str, int] = {}
        """By path, for the files that are read in ranges."""
        self.ignores_range: set[str] = set()
        """The files whose server ignores Range. Each is fetched whole, and its segments are cut from it."""
        self.headers: dict[Span, bytes] = {}
        """The initialisation segments and indexes that were read when the video was opened."""
        self._manifest_modified = manifest.version.modified
        self._unchanged_at_s = timestamp_of(manifest.date) or math.inf
        """The latest time, on the origin's clock, at which the video is known not to have changed."""
        self._versions: dict[tuple[str, str], tuple[str, str]] = {}
        self._checksums: dict[str, int] = {}
        """By cache key, for each body that the origin has sent or confirmed during this run."""
        self._disk, self._downloads = DiskCache(), SharedTasks(_COOLDOWN_S)

    async def segment(self, track: Track, init: bytes, number: int) -> bytes:
        """One of the track's segments, as it is stored. `init` is the track's initialisation segment."""
        span, last = track.segments[number], track.segments[-1]
        if not span.is_estimate and span.path in self.ignores_range:
            return await self.cut_from_file(span, last.end if last.path == span.path else span.end)

        async def check(response: Response) -> None:
            await _check_segment(response.body, init, span, 0 if span.is_estimate else span.length)
            if span.is_estimate:
                await self._check_timing(response, track, init, number)

        return await self._cached(span, slice(None), zlib.crc32(init), check)

    async def cut_from_file(self, span: Span, min_file_bytes: int) -> bytes:
        """A range of a file whose server ignores Range."""
        file = Span(span.path, 0, 0, is_estimate=True)

        async def check(response: Response) -> None:
            await _check_segment(response.body, b"", file, min_file_bytes)

        return complete(await self._cached(file, slice(span.offset, span.end), None, check), span)

    async def excerpt(self, span: Span, check_body: Callable[[bytes], None]) -> bytes:
        """A range that begins at an MP4 box. It is shorter than `span` if the file ends sooner."""

        async def check(response: Response) -> None:
            file_bytes = response.version.file_bytes
            integrity.check_excerpt(response.body, file_bytes and file_bytes - span.offset)
            check_body(response.body)

        return (await self._get(span, check)).body

    async def uncached(
        self, span: Span, check_body: Callable[[bytes], object], max_file_bytes: int = HEADER_BYTES
    ) -> bytes:
        """A file or range that is neither cached nor compared with what was fetched before."""

        async def check(response: Response) -> None:
            check_body(response.body)

        request = Request(max_file_bytes) if span.is_estimate else _request(span)
        return (await self.client.get(self._urls(span.path), request, partial(_check_media, check))).body

    async def close(self) -> None:
        await self._downloads.cancel_all()
        await self.client.close()
        await self._disk.flush()

    async def _cached(self, span: Span, part: slice, init_checksum: int | None, check: Check) -> bytes:
        """That part of the span's bytes, from the cache or else from the origin."""
        byte_range = (None, 0) if span.is_estimate else (span.offset, span.length)
        key = fingerprint(_CACHE_VERSION, Url.parse(span.path).whole, *byte_range, init_checksum)
        cached = await self._disk.get(key, part) if key in self._checksums else None
        if cached and cached[0].checksum == self._checksums[key]:
            return cached[1]
        return (await asyncio.shield(self._downloads.start(key, partial(self._download, key, span, check))))[
            part
        ]

    async def _download(self, key: str, span: Span, check: Check) -> bytes:
        entry, cached = await self._disk.get(key) or (None, b"")
        if entry and entry.checksum == self._checksums.get(key):
            return cached  # Another download of it ended a moment ago.

        async def check_unchanged(response: Response) -> None:
            body = cached if response.not_modified else response.body
            checksum = await _examine(zlib.crc32, body)
            if self._checksums.setdefault(key, checksum) != checksum:
                raise _changed()

        # If-Modified-Since misses a replacement by an older file, so the manifest must be unchanged too.
        is_dated = entry and entry.version.modified and entry.manifest_modified == self._manifest_modified
        version = entry.version if entry and (entry.version.etag or is_dated) else None
        response = await self._get(span, check, version, check_unchanged)
        if response.not_modified:
            return cached
        version = response.version
        if version.modified == response.date:  # The file may change again within this second.
            version = version._replace(modified="")
        entry = CacheInfo(version, len(response.body), self._checksums[key], self._manifest_modified)
        await self._disk.put(key, entry, response.body)
        return response.body

    async def _get(
        self, span: Span, check: Check, cached: Version | None = None, last_check: Check | None = None
    ) -> Response:
        """Fetch, and compare with earlier responses. Nothing is recorded from one that fails `check`."""
        path, ignores_range = span.path, span.path in self.ignores_range

        async def check_all(response: Response) -> None:
            if not (span.is_estimate or ignores_range or response.ignored_range):
                self._check_length(path, response)  # A replaced file would otherwise be reported as damaged.
            await _check_media(check, response)
            await self._check_same_video(path, response, is_ranged=ignores_range or not span.is_estimate)
            if response.ignored_range:
                self.ignores_range.add(path)
            if last_check:
                await last_check(response)

        return await self.client.get(self._urls(path), _request(span, cached), check_all)

    async def _check_timing(self, response: Response, track: Track, init: bytes, number: int) -> None:
        """Detect a different segment, or one that is cut between two fragments.

        A manifest's times may be only nominal. So a segment that differs from them is still accepted if the
        next segment begins where it ends.
        """
        if not (timing := await _examine(integrity.timing_of, response.body, init)):
            return
        start, end = track.times[number : number + 2]
        start_s = float(start) / track.timescale
        duration_s = float(end - track.gaps.get(end, 0) - start) / track.timescale
        is_strict = timing.fragment_count > 1 or not response.is_delimited
        tolerance_s = timing.sample_s / 2 if is_strict else duration_s / 10
        is_short = timing.duration_s < duration_s - tolerance_s
        is_misplaced = abs(timing.start_s - start_s) > duration_s / 2
        if not (is_short or is_misplaced):
            return
        if number + 1 < len(track.segments):
            head = Span(track.segments[number + 1].path, 0, _FIRST_FRAGMENT_BYTES)
            with suppress(Unavailable):
                following = integrity.timing_of(await self.uncached(head, integrity.container_of), init)
                if following and abs(following.start_s - timing.start_s - timing.duration_s) <= tolerance_s:
                    return
        elif response.is_delimited or not is_short:
            return
        raise FetchError(
            "the segment's timestamps are not those of the one requested"
            if is_misplaced
            else integrity.CUT_SHORT
        )

    def _check_length(self, path: str, response: Response) -> None:
        file_bytes = response.version.file_bytes
        if file_bytes is not None and self.file_bytes.get(path, file_bytes) != file_bytes:
            raise _changed()

    async def _check_same_video(self, path: str, response: Response, is_ranged: bool) -> None:
        """A newer date or another ETag may only mean a new copy, so the headers are then compared."""
        etag, modified, file_bytes = response.version
        modified_s, where = timestamp_of(modified) or 0.0, (path, response.url.site)
        if is_ranged and file_bytes is not None:
            self._check_length(path, response)
            self.file_bytes[path] = file_bytes
        is_new = is_ranged and self._versions.setdefault(where, (etag, modified)) != (etag, modified)
        if not (is_new or modified_s > self._unchanged_at_s):
            return
        for span, header in list(self.headers.items()):
            try:
                if await self.uncached(span, integrity.container_of) != header:
                    raise _changed()
            except Unavailable as error:
                raise FetchError(f"it is newer than the manifest, and {error}", tries=1) from None
        self._unchanged_at_s = max(self._unchanged_at_s, modified_s)
        if is_ranged:
            self._versions[where] = etag, modified

    def _urls(self, path: str) -> list[Url]:
        return [self.client.access.check(Url.parse(url)) for url in self.mirrors.get(path, [path])]


def complete(data: bytes, span: Span) -> bytes:
    if len(data) != span.length:
        raise Unavailable(f"{file_name(span.path)} ends before byte {span.end - 1:,}")
    return data


def _request(span: Span, cached: Version | None = None) -> Request:
    return Request(limits.SEGMENT_BYTES, None if span.is_estimate else span.offset, span.length, cached)


async def _check_media(check: Check, response: Response) -> None:
    """The checks that all media must pass, and then `check`."""
    if response.not_modified:
        return
    if response.is_web_page:
        raise FetchError("the server sends a web page instead of media", tries=2, is_missing=True)
    if not response.body:
        raise FetchError("the reply is empty")
    if response.is_compressed:
        raise FetchError(
            "the server compresses it although asked not to; store the media uncompressed", tries=1
        )
    try:
        await check(response)
    except integrity.BadMedia as error:
        # Some servers answer 200 with a message for a file that does not exist.
        raise FetchError(str(error), is_missing=isinstance(error, integrity.NotMedia)) from None


async def _check_segment(body: bytes, init: bytes, span: Span, min_bytes: int) -> None:
    await _examine(integrity.check_segment, body, init, not span.is_estimate)
    if len(body) < min_bytes:
        raise FetchError("the file ends before the segment does", tries=2)


async def _examine(function: Callable[..., Result], body: bytes, *arguments: object) -> Result:
    """A large body is handled on a thread, so that it does not delay the server's slots."""
    if len(body) > _LARGE_BODY_BYTES:
        return await asyncio.to_thread(function, body, *arguments)
    return function(body, *arguments)


def _changed() -> FetchError:
    return FetchError(
        "the content has changed on the server since abrlab opened it; start abrlab again", tries=2
    )


class SharedTasks:
    """Request coalescing: all who ask for a key while its task is running share that task."""

    def __init__(self, cooldown_s: float = 0.0) -> None:
        """After a task fails, the next one for its key first waits for `cooldown_s`."""
        self._cooldown_s = cooldown_s
        self._running: dict[Hashable, asyncio.Task[bytes]] = {}
        self._not_before_s: dict[Hashable, float] = {}

    def start(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, bytes]]) -> asyncio.Future[bytes]:
        """Await the result through `asyncio.shield`, since cancelling it would affect everyone."""
        if key not in self._running:
            if len(self._running) >= FETCHES_AT_ONCE:
                refused: asyncio.Future[bytes] = asyncio.Future()
                refused.set_exception(
                    Unavailable(f"the limit of {FETCHES_AT_ONCE} fetches at once is reached")
                )
                return refused
            self._running[key] = asyncio.create_task(self._run(key, work))
            self._running[key].add_done_callback(partial(self._ended, key))
        return self._running[key]

    async def cancel_all(self) -> None:
        for task in self._running.values():
            task.cancel()
        await asyncio.gather(*self._running.values(), return_exceptions=True)

    async def _run(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, bytes]]) -> bytes:
        if (wait_s := self._not_before_s.get(key, 0.0) - monotonic()) > 0:
            await asyncio.sleep(wait_s)
        return await work()

    def _ended(self, key: Hashable, task: asyncio.Task[bytes]) -> None:
        del self._running[key]
        if not task.cancelled() and task.exception():
            now_s = monotonic()
            waiting = {other: end_s for other, end_s in self._not_before_s.items() if end_s > now_s}
            self._not_before_s = waiting | {key: now_s + self._cooldown_s}


class CacheInfo(NamedTuple):
    """What is stored beside a cached body. It contains no URL."""

    version: Version
    size_bytes: int
    checksum: int
    manifest_modified: str
    """The manifest's Last-Modified when the body was fetched."""


class DiskCache:
    """Bodies in abrlab's cache. If the cache cannot be read or written, they are simply fetched again."""

    def __init__(self) -> None:
        self._limit_bytes = cache_limit_bytes()
        self._free_bytes = 0.0
        self._pruning = threading.Lock()
        self._writers = ThreadPoolExecutor(2, "abrlab cache")
        self._unwritten: dict[str, tuple[CacheInfo, bytes, asyncio.Future[None]]] = {}

    async def get(self, key: str, part: slice = slice(None)) -> tuple[CacheInfo, bytes] | None:
        """The entry, and that part of its body."""
        if key in self._unwritten:
            entry, body, _ = self._unwritten[key]
            return entry, body[part]
        return await asyncio.to_thread(self._read, key, part) if has_entry(_CACHE_KIND, key) else None

    async def put(self, key: str, entry: CacheInfo, body: bytes) -> None:
        """The body is written in the background. The caller waits only if too much is still unwritten."""
        written = asyncio.get_running_loop().run_in_executor(self._writers, self._write, key, entry, body)
        self._unwritten[key] = entry, body, written
        written.add_done_callback(lambda _: self._unwritten.pop(key, None))
        if sum(info.size_bytes for info, _, _ in self._unwritten.values()) > _MAX_UNWRITTEN_BYTES:
            await asyncio.shield(written)

    async def flush(self) -> None:
        await asyncio.gather(*(written for _, _, written in self._unwritten.values()))

    def _read(self, key: str, part: slice) -> tuple[CacheInfo, bytes] | None:
        """A body that is read whole must match its checksum."""
        with suppress(OSError, ValueError, TypeError), existing_entry(_CACHE_KIND, key) as folder:
            version, *rest = json.loads((folder / "label.json").read_bytes())
            entry = CacheInfo(Version(*version), *rest)
            start, stop, _ = part.indices(entry.size_bytes)
            with (folder / "body").open("rb") as file:
                if file.seek(0, os.SEEK_END) == entry.size_bytes:
                    file.seek(start)
                    data = file.read(stop - start)
                    if len(data) < entry.size_bytes or zlib.crc32(data) == entry.checksum:
                        return entry, data
        return None

    def _write(self, key: str, entry: CacheInfo, body: bytes) -> None:
        def build(draft: Path) -> None:
            (draft / "body").write_bytes(body)
            (draft / "label.json").write_text(json.dumps(entry))

        if self._free_bytes < -_HEADROOM * self._limit_bytes and self._pruning.locked():
            return  # Pruning has fallen behind, and keeping to the limit matters more.
        with suppress(OSError, RunError):
            add_entry(_CACHE_KIND, key, build)
            self._free_bytes -= len(body)
            if self._free_bytes < 0 and self._pruning.acquire(blocking=False):
                # Pruning looks at every entry, and no viewer should wait for that.
                threading.Thread(target=self._prune, name="abrlab prune", daemon=True).start()

    def _prune(self) -> None:
        try:
            while self._free_bytes < 0:
                self._free_bytes = _HEADROOM * self._limit_bytes
                with suppress(OSError):
                    keep_within(round((1 - _HEADROOM) * self._limit_bytes))
        finally:
            self._pruning.release()
