"""Opening a manifest's URL."""

import re
from collections.abc import Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial

from abrlab import limits
from abrlab.credentials import lost_credentials
from abrlab.errors import InputError
from abrlab.filekind import text_kind
from abrlab.media.byte_cache import ByteCache
from abrlab.media.content import Content, Part
from abrlab.media.dash import DashContent, Request
from abrlab.media.mpd_reader import Representation
from abrlab.media.origin.access import DEFAULT_TIMEOUT_S, Access, Url
from abrlab.media.origin.client import Client
from abrlab.media.origin.exchange import Fault, Reply, Wanted
from abrlab.media.origin.flights import Flights
from abrlab.media.origin.store import OriginStore
from abrlab.media.store import MediaStore
from abrlab.textfile import text_of

_MEMORY_BYTES = 32 * 2**20
"""The cache on disk is behind it."""


def open_origin(
    url: str,
    other_hosts: Iterable[str] = (),
    timeout_s: float | None = None,
    hosts_key: str = "origin_hosts",
) -> Content:
    """It fetches the manifest and each track's headers. Messages call `other_hosts` by `hosts_key`."""
    if lost_credentials(url):
        raise InputError("a stored result keeps no credentials; give the whole URL again, with --set")
    address = Url.parse(url)
    client = Client(Access(address, other_hosts, hosts_key), timeout_s or DEFAULT_TIMEOUT_S)
    reply = client.get([address], Wanted(limits.MANIFEST_BYTES), _check_manifest)
    client.access.is_signed |= bool(reply.url.query)
    store = OriginStore(client, reply)
    text = text_of(reply.body or b"", str(address), limits.MANIFEST_BYTES)
    content = OriginContent.described_by(text, str(address), store)
    if store.rangeless & content.indexed_paths:
        content.warnings += (
            f"{address}: the server ignores Range, so a rung's file is fetched whole when first wanted",
        )
    return content


def _check_manifest(reply: Reply) -> None:
    try:
        text = text_of(reply.body or b"", "the response", limits.MANIFEST_BYTES)
    except InputError as error:
        raise Fault(str(error), tries=2) from None
    if re.search(r"</(\w+:)?MPD\s*>", text):
        return
    if re.search(r"<(\w+:)?MPD\b", text):
        raise Fault("the manifest is cut short")
    if reply.is_page:
        raise Fault("this is a web page; give the URL of a DASH manifest (.mpd)", tries=2)
    if kind := text_kind(text):
        raise Fault(f"this is {kind.name}, not a DASH manifest; {kind.advice}", tries=2)
    raise Fault("this is not a DASH manifest; give the URL of one (.mpd)")


class OriginContent(DashContent):
    is_remote = True

    def __init__(self, store: MediaStore, video: list[Representation], audio: Representation | None) -> None:
        super().__init__(store, video, audio)
        keeper = ThreadPoolExecutor(1, "abrlab keep")
        self._segments = ByteCache(partial(_load, keeper), _MEMORY_BYTES)
        self._flights: Flights[Request, bytes] = Flights(self._segments.get)
        if any(rung.spans[0].is_estimate for rung in self._rungs):
            self.warnings += (
                "it gives no segment sizes, so each is estimated from its rung's bitrate until a player has "
                "fetched it; the sim engine and replay fetch none",
            )

    @property
    def indexed_paths(self) -> set[str]:
        """The files of which segments are parts."""
        return {span.path for rung in self._rungs for span in rung.spans if not span.is_estimate}

    def fetch(self, part: Part, rung: int, segment: int) -> Future[bytes]:
        request = self._request(part, rung, segment)
        if (data := self._segments.held(request)) is None:
            return self._flights.join(request)
        done: Future[bytes] = Future()
        done.set_result(data)
        return done


def _load(keeper: Executor, request: Request) -> bytes:
    """glibc gives threads heaps of their own. With a copy made on one thread, only its heap fills up."""
    read, number = request
    return keeper.submit(bytes, memoryview(read(number))).result()
