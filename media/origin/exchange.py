"""One HTTP request to an origin, bounded in bytes and in time. Any thread may make one, and waits for it."""

import asyncio
import atexit
import os
import re
import ssl
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from functools import cache
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urljoin

import aiohttp
from yarl import URL

import abrlab
from abrlab.errors import InputError
from abrlab.media.origin.access import Access, Url

CONNECTIONS = 64
"""To one server."""
REDIRECTS = 5
TRIES = 5

_REDIRECTING = (301, 302, 303, 307, 308)
_MISSING = (403, 404, 410)
"""Object stores answer 403 for a file that they lack."""
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18}|\*)", re.ASCII)
_starting = threading.Lock()


class Fault(Exception):
    """A request failed. The text is abrlab's own, since a library's or a server's may repeat the URL."""

    def __init__(
        self, reason: str, tries: int = TRIES, is_missing: bool = False, retry_after_s: float | None = None
    ) -> None:
        super().__init__(reason)
        self.tries, self.is_missing = tries, is_missing
        self.retry_after_s = retry_after_s
        """If the server said when to ask again, it is asked until the timeout, whatever `tries` is."""


class Version(NamedTuple):
    """What a reply says of its file."""

    etag: str
    modified: str
    file_bytes: int | None


class Wanted(NamedTuple):
    most_bytes: int
    """A larger file is refused. With `offset`, no further into a file is ever read."""
    offset: int | None = None
    """None for the whole file."""
    length: int = 0
    """Fewer come if the file ends sooner."""
    unless: Version | None = None
    """The version that is at hand already."""


class Reply(NamedTuple):
    url: Url
    """After redirects."""
    body: bytes | None
    """None if the version at hand is the origin's."""
    version: Version
    date: str
    is_page: bool = False
    ignored_range: bool = False
    is_encoded: bool = False
    is_delimited: bool = True
    """False if only the closing of the connection marked the end of the body."""


def seconds_of(date: str) -> float | None:
    with suppress(ValueError, OverflowError):
        parsed = parsedate_to_datetime(date)
        return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
    return None


def exchange(url: Url, wanted: Wanted, access: Access, within_s: float, silence_s: float) -> Reply:
    with _starting:
        loop, http = _client()
    return asyncio.run_coroutine_threadsafe(
        _timed(http, url, wanted, access, within_s, silence_s), loop
    ).result()


@cache
def _client() -> tuple[asyncio.AbstractEventLoop, aiohttp.ClientSession]:
    """The process's connections, on a loop of their own, which no slot shares."""

    async def connect() -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, limit_per_host=CONNECTIONS),
            headers={"User-Agent": f"abrlab/{abrlab.__version__}", "Accept-Encoding": "identity"},
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
        )

    def close() -> None:
        if thread.is_alive():
            asyncio.run_coroutine_threadsafe(http.close(), loop).result(5)

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, name="abrlab origin", daemon=True)
    thread.start()
    http = asyncio.run_coroutine_threadsafe(connect(), loop).result()
    atexit.register(close)
    return loop, http


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_client.cache_clear)  # The loop's thread does not come along.


@cache
def _tls(*authorities: str | None) -> ssl.SSLContext:
    """`authorities` are the variables that OpenSSL reads."""
    return ssl.create_default_context()


async def _timed(
    http: aiohttp.ClientSession, url: Url, wanted: Wanted, access: Access, within_s: float, silence_s: float
) -> Reply:
    try:
        async with asyncio.timeout(within_s):
            return await _follow(http, url, wanted, access, silence_s)
    except TimeoutError:
        raise Fault("the server is too slow") from None
    except aiohttp.ClientConnectorCertificateError as error:
        reason = getattr(error.certificate_error, "verify_message", "it is not valid")
        raise Fault(
            f"its certificate is refused ({reason}); to trust your own, name it in SSL_CERT_FILE", tries=1
        ) from None
    except aiohttp.ClientSSLError:
        raise Fault("no TLS connection could be made; is the URL's https right?", tries=2) from None
    except aiohttp.ClientConnectorError as error:
        number = error.errno or 0
        reason = os.strerror(number).lower() if number > 0 else "no such host, or it does not answer"
        raise Fault(f"the server cannot be reached ({reason})") from None
    except aiohttp.ClientPayloadError:
        raise Fault("the reply was cut short") from None
    except (aiohttp.ClientError, OSError, ValueError):
        raise Fault("the server hung up, or does not speak HTTP") from None


async def _follow(
    http: aiohttp.ClientSession, url: Url, wanted: Wanted, access: Access, silence_s: float
) -> Reply:
    timeout = aiohttp.ClientTimeout(sock_connect=silence_s, sock_read=silence_s)
    for _ in range(REDIRECTS + 1):
        tls = url.scheme == "http" or _tls(os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR"))
        headers = _headers(wanted, access.authorization(url))
        async with http.get(
            URL(url.whole, encoded=True), headers=headers, allow_redirects=False, ssl=tls, timeout=timeout
        ) as response:
            if response.status not in _REDIRECTING:
                return await _read(url, response, wanted, access)
            try:
                url = access.check(Url.parse(urljoin(url.whole, response.headers.get("Location", ""))))
            except InputError as error:
                raise Fault(f"it is redirected, but {error}", tries=1) from None
    raise Fault(f"it is redirected past the limit of {REDIRECTS} times", tries=1)


def _headers(wanted: Wanted, authorization: str) -> Mapping[str, str]:
    headers = {"Authorization": authorization}
    if wanted.offset is not None:
        headers["Range"] = f"bytes={wanted.offset}-{wanted.offset + wanted.length - 1}"
    if known := wanted.unless:
        headers |= {"If-None-Match": known.etag} if known.etag else {"If-Modified-Since": known.modified}
    return {name: value for name, value in headers.items() if value}


async def _read(url: Url, response: aiohttp.ClientResponse, wanted: Wanted, access: Access) -> Reply:
    headers, status = response.headers, response.status
    if status == 304 and wanted.unless:
        return Reply(url, None, wanted.unless, headers.get("Date", ""))
    if status != 200 and (status != 206 or wanted.offset is None):
        raise _refusal(response, access.hint_for_403(url))
    file_bytes, skip = response.content_length, 0
    if wanted.offset is None:
        if (file_bytes or 0) > wanted.most_bytes:
            raise _too_large(wanted)
        body = await _take(response, 0, wanted.most_bytes + 1)
        if (file_bytes := len(body)) > wanted.most_bytes:
            raise _too_large(wanted)
    else:
        if status == 206:
            stated = _CONTENT_RANGE.fullmatch(headers.get("Content-Range", ""))
            if not stated or int(stated[1]) != wanted.offset:
                raise Fault("the server sent another range than was asked for", tries=2)
            file_bytes = None if stated[3] == "*" else int(stated[3])
        elif (skip := wanted.offset) + wanted.length > wanted.most_bytes or (
            file_bytes or 0
        ) > wanted.most_bytes:
            raise Fault(f"the server ignores Range, and {_too_large(wanted)}; use one such as nginx", tries=1)
        body = await _take(response, skip, wanted.length)
        if file_bytes is None and status == 200 and 0 < len(body) < wanted.length:
            file_bytes = skip + len(body)
        if file_bytes is not None and len(body) < min(wanted.length, file_bytes - wanted.offset):
            raise Fault("the reply was cut short")
    version = Version(_plain(headers.get("ETag", "")), _plain(headers.get("Last-Modified", "")), file_bytes)
    is_page = response.content_type == "text/html" and body.lstrip()[:1] == b"<"
    ignored_range = status == 200 and wanted.offset is not None
    is_encoded = headers.get("Content-Encoding", "").lower() in ("gzip", "br", "deflate", "zstd")
    is_delimited = "Content-Length" in headers or "chunked" in headers.get("Transfer-Encoding", "").lower()
    return Reply(
        url, body, version, headers.get("Date", ""), is_page, ignored_range, is_encoded, is_delimited
    )


async def _take(response: aiohttp.ClientResponse, skip: int, most: int) -> bytes:
    """Up to `most` bytes of the body, after the first `skip`. The rest is never read."""
    pieces = []
    while most and (piece := await response.content.read(skip or most)):
        if skip:
            skip -= len(piece)
        else:
            pieces.append(piece)
            most -= len(piece)
    return b"".join(pieces)


def _plain(header: str) -> str:
    """A header that is to be stored and sent back."""
    return header if len(header) <= 256 and header.isascii() and header.isprintable() else ""


def _too_large(wanted: Wanted) -> Fault:
    return Fault(f"the file is past the limit of {wanted.most_bytes:,} bytes", tries=1)


def _refusal(response: aiohttp.ClientResponse, hint_for_403: str) -> Fault:
    status = response.status
    reason = f"the server answers {status}"
    with suppress(ValueError):
        reason += f" {HTTPStatus(status).phrase}"
    if status == 401:
        return Fault(f"{reason}; write the user and password into the URL, before an @ and the host", tries=1)
    if status == 403 and hint_for_403:
        reason += f"; {hint_for_403}"
    if status < 500 and status not in (408, 429):
        return Fault(reason, tries=2, is_missing=status in _MISSING)
    if (wait_s := _retry_after_s(response.headers)) is not None:
        reason += f" and asks for a wait of {wait_s:.0f} s; raise origin_timeout to wait longer"
    return Fault(reason, retry_after_s=wait_s)


def _retry_after_s(headers: Mapping[str, str]) -> float | None:
    """The header holds seconds or a date. A date is on the server's clock, which may differ from ours."""
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"\d{1,18}(\.\d{1,18})?", text, re.ASCII):
        return float(text)
    if (date_s := seconds_of(text)) is None:
        return None
    return max(date_s - (seconds_of(headers.get("Date", "")) or time.time()), 0.0)
