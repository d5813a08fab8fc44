"""The HTTP client for an origin. It limits each response in bytes and time, retries, and tries mirrors."""

import asyncio
import os
import re
import ssl
import time
from asyncio import sleep
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from functools import cache
from http import HTTPStatus
from time import monotonic
from typing import NamedTuple
from urllib.parse import urljoin

import aiohttp
from yarl import URL

import abrlab
from abrlab.errors import InputError
from abrlab.media.origin.urls import Access, Url
from abrlab.media.store import Unavailable

DEFAULT_TIMEOUT_S = 20.0
CONNECTIONS_PER_SERVER = 64
REDIRECTS = 5
TRIES = 5

_BACKOFF_S = (0.1, 0.4, 1.0, 2.0)
"""The pause after each failed try. The last one repeats."""
_TRIES_IF_SILENT = 3
"""A server that sends nothing is abandoned early enough to leave time for this many tries."""
_LONGEST_RETRY_AFTER_S = 60.0
"""A longer Retry-After is shortened to this, or to the timeout if that is longer."""
_REDIRECT_STATUSES = (301, 302, 303, 307, 308)
_MISSING_STATUSES = (403, 404, 410)
"""Object stores answer 403 for a file that does not exist."""
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-(\d{1,18})/(\d{1,18}|\*)", re.ASCII)


class FetchError(Exception):
    """One try failed. The message is abrlab's own, since a library's or a server's may contain the URL."""

    def __init__(
        self, reason: str, tries: int = TRIES, is_missing: bool = False, retry_after_s: float | None = None
    ) -> None:
        """A URL is given up after `tries`. With `retry_after_s`, it is tried until the timeout instead."""
        super().__init__(reason)
        self.tries, self.is_missing, self.retry_after_s = tries, is_missing, retry_after_s


class Version(NamedTuple):
    """What a response says about its file."""

    etag: str
    modified: str
    file_bytes: int | None


class Request(NamedTuple):
    max_bytes: int
    """A larger file is refused. If the server ignores Range, this also limits how far a file is read."""
    offset: int | None = None
    """None for the whole file."""
    length: int = 0
    """The response is shorter if the file ends sooner."""
    cached: Version | None = None
    """Makes the request conditional."""


class Response(NamedTuple):
    url: Url
    """After redirects."""
    body: bytes
    version: Version
    date: str
    not_modified: bool = False
    """True if the cached version is still current. The body is then empty."""
    is_web_page: bool = False
    ignored_range: bool = False
    is_compressed: bool = False
    is_delimited: bool = True
    """False if only the closing of the connection marked the end of the body."""


Check = Callable[[Response], Awaitable[None]]
"""Raises `FetchError` to reject a response."""


class Client:
    """Its connections belong to the running event loop. Call `close` before that loop ends."""

    def __init__(self, access: Access, timeout_s: float) -> None:
        self.access, self.timeout_s = access, timeout_s
        self._session: aiohttp.ClientSession | None = None
        self._failed_at_s: dict[str, float] = {}
        """By server."""
        self._postponed: dict[Url, tuple[float, FetchError]] = {}
        """For each URL that was answered with Retry-After: when it may be requested again, and that error."""

    async def get(self, mirrors: Sequence[Url], request: Request, check: Check) -> Response:
        """The first response that passes `check`. A server that failed recently is tried last."""
        deadline_s = monotonic() + self.timeout_s
        due_s, tries, errors = dict.fromkeys(mirrors, 0.0), Counter[Url](), dict[Url, FetchError]()
        for url in mirrors:
            if postponed := self._postponed.get(url):
                due_s[url], errors[url] = postponed
        while due_s:
            now_s = monotonic()
            url = min(due_s, key=lambda url: (max(due_s[url], now_s), self._failed_at_s.get(url.site, 0.0)))
            if errors and max(due_s[url], now_s) >= deadline_s:
                break
            if due_s[url] > now_s:
                await sleep(due_s[url] - now_s)
            # A mirror that sends very slowly must leave time for the others.
            share_s = self.timeout_s / min(len(due_s), _TRIES_IF_SILENT)
            try:
                with _as_fetch_error():
                    async with asyncio.timeout(min(deadline_s - monotonic(), share_s)):
                        response = await self._follow_redirects(url, request)
                        await check(response)
                return response
            except FetchError as error:
                now_s, tries[url] = monotonic(), tries[url] + 1
                # Without its traceback, the error does not keep a rejected body in memory.
                errors[url], self._failed_at_s[url.site] = error.with_traceback(None), now_s
                due_s[url] = now_s + _BACKOFF_S[min(tries[url], len(_BACKOFF_S)) - 1]
                if error.retry_after_s is not None:
                    until_s = now_s + min(error.retry_after_s, max(_LONGEST_RETRY_AFTER_S, self.timeout_s))
                    due_s[url] = max(due_s[url], until_s)
                    waiting = {other: entry for other, entry in self._postponed.items() if entry[0] > now_s}
                    self._postponed = waiting | {url: (until_s, error)}
                elif tries[url] >= error.tries:
                    del due_s[url]
        reasons = "; ".join(f"{url}: {error}" for url, error in errors.items())
        raise Unavailable(reasons, all(error.is_missing for error in errors.values()))

    async def close(self) -> None:
        if session := self._session:
            self._session = None
            await session.close()

    async def _follow_redirects(self, url: Url, request: Request) -> Response:
        silence_s = self.timeout_s / _TRIES_IF_SILENT
        self._session = session = self._session or aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, limit_per_host=CONNECTIONS_PER_SERVER),
            timeout=aiohttp.ClientTimeout(sock_connect=silence_s, sock_read=silence_s),
            headers={"User-Agent": f"abrlab/{abrlab.__version__}", "Accept-Encoding": "identity"},
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            read_bufsize=2**20,  # Fewer turns of the event loop for each segment, which a busy server needs.
        )
        for _ in range(REDIRECTS + 1):
            tls = url.scheme == "http" or _tls(
                os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR")
            )
            headers = _headers(request, self.access.authorization(url))
            async with session.get(
                URL(url.whole, encoded=True), headers=headers, allow_redirects=False, ssl=tls
            ) as response:
                if response.status not in _REDIRECT_STATUSES:
                    return await _read(url, response, request, self.access)
                try:
                    url = self.access.check(
                        Url.parse(urljoin(url.whole, response.headers.get("Location", "")))
                    )
                except InputError as error:
                    raise FetchError(f"it is redirected, but {error}", tries=1) from None
        raise FetchError(f"it is redirected past the limit of {REDIRECTS} times", tries=1)


def timestamp_of(date: str) -> float | None:
    """The POSIX time of an HTTP date, or None if it is not one."""
    with suppress(ValueError, OverflowError):
        parsed = parsedate_to_datetime(date)
        return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
    return None


@cache
def _tls(*authorities: str | None) -> ssl.SSLContext:
    """OpenSSL reads its variables itself. They are arguments only so that a change makes a new context."""
    return ssl.create_default_context()


@contextmanager
def _as_fetch_error() -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise FetchError("the server is too slow") from None
    except aiohttp.ClientConnectorCertificateError as error:
        reason = getattr(error.certificate_error, "verify_message", "it is not valid")
        raise FetchError(
            f"its certificate is refused ({reason}); to trust your own, name it in SSL_CERT_FILE", tries=1
        ) from None
    except aiohttp.ClientSSLError:
        raise FetchError(
            "no TLS connection could be made; check that the server uses https", tries=2
        ) from None
    except aiohttp.ClientConnectorError as error:
        number = error.errno or 0
        reason = os.strerror(number).lower() if number > 0 else "no such host, or it does not answer"
        raise FetchError(f"the server cannot be reached ({reason})") from None
    except aiohttp.ClientPayloadError:
        raise FetchError("the reply was cut short") from None
    except (aiohttp.ClientError, OSError, ValueError):
        raise FetchError("the server hung up, or does not speak HTTP") from None


def _headers(request: Request, authorization: str) -> Mapping[str, str]:
    headers = {"Authorization": authorization}
    if request.offset is not None:
        headers["Range"] = f"bytes={request.offset}-{request.offset + request.length - 1}"
    if cached := request.cached:
        headers |= {"If-None-Match": cached.etag} if cached.etag else {"If-Modified-Since": cached.modified}
    return {name: value for name, value in headers.items() if value}


async def _read(url: Url, response: aiohttp.ClientResponse, request: Request, access: Access) -> Response:
    headers, status = response.headers, response.status
    if status == 304 and request.cached:
        return Response(url, b"", request.cached, headers.get("Date", ""), not_modified=True)
    if status != 200 and (status != 206 or request.offset is None):
        raise _status_error(response, access.hint_for_403(url))
    if request.offset is None:
        body = await _read_whole(response, request.max_bytes)
        file_bytes: int | None = len(body)
    else:
        body, file_bytes = await _read_range(response, request.offset, request.length, request.max_bytes)
    return Response(
        url,
        body,
        Version(_storable(headers.get("ETag", "")), _storable(headers.get("Last-Modified", "")), file_bytes),
        headers.get("Date", ""),
        is_web_page=response.content_type == "text/html" and body.lstrip()[:1] == b"<",
        ignored_range=status == 200 and request.offset is not None,
        is_compressed=headers.get("Content-Encoding", "").lower() in ("gzip", "br", "deflate", "zstd"),
        is_delimited="Content-Length" in headers or "chunked" in headers.get("Transfer-Encoding", "").lower(),
    )


async def _read_whole(response: aiohttp.ClientResponse, max_bytes: int) -> bytes:
    if (response.content_length or 0) <= max_bytes:
        body = await _read_body(response, 0, max_bytes + 1)
        if len(body) <= max_bytes:
            return body
    raise FetchError(f"the file is past the limit of {max_bytes:,} bytes", tries=1)


async def _read_range(
    response: aiohttp.ClientResponse, offset: int, length: int, max_bytes: int
) -> tuple[bytes, int | None]:
    """The range, and the length of its file if that is known. A 200 response is read as far as needed."""
    if response.status == 206:
        stated = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        if not stated or int(stated[1]) != offset:
            raise FetchError("the server sent another range than was asked for", tries=2)
        body, file_bytes = await _read_body(response, 0, length), None if stated[3] == "*" else int(stated[3])
    else:
        if max(offset + length, response.content_length or 0) > max_bytes:
            raise FetchError(
                f"the server ignores Range, and the file is past the limit of {max_bytes:,} bytes; "
                "use a server that supports Range, such as nginx",
                tries=1,
            )
        body, file_bytes = await _read_body(response, offset, length), response.content_length
        if file_bytes is None and 0 < len(body) < length:
            file_bytes = offset + len(body)
    if file_bytes is not None and len(body) < min(length, file_bytes - offset):
        raise FetchError("the reply was cut short")
    return body, file_bytes


async def _read_body(response: aiohttp.ClientResponse, skip: int, length: int) -> bytes:
    """Up to `length` bytes of the body, after the first `skip`. The rest is never read."""
    pieces = []
    while length and (piece := await response.content.read(skip or length)):
        if skip:
            skip -= len(piece)
        else:
            pieces.append(piece)
            length -= len(piece)
    return b"".join(pieces)


def _storable(header: str) -> str:
    """The header's value if it is safe to store and to send back, and otherwise nothing."""
    return header if len(header) <= 256 and header.isascii() and header.isprintable() else ""


def _status_error(response: aiohttp.ClientResponse, hint_for_403: str) -> FetchError:
    status = response.status
    reason = f"the server answers {status}"
    with suppress(ValueError):
        reason += f" {HTTPStatus(status).phrase}"
    if status == 401:
        return FetchError(
            f"{reason}; write the user and password into the URL, before an @ and the host", tries=1
        )
    if status == 403 and hint_for_403:
        reason += f"; {hint_for_403}"
    if status < 500 and status not in (408, 429):
        return FetchError(reason, tries=2, is_missing=status in _MISSING_STATUSES)
    if (wait_s := _retry_after_s(response.headers)) is not None:
        reason += f" and asks for a wait of {wait_s:.0f} s; raise origin_timeout to wait longer"
    return FetchError(reason, retry_after_s=wait_s)


def _retry_after_s(headers: Mapping[str, str]) -> float | None:
    """The header holds seconds or a date. A date is on the server's clock, which may differ from ours."""
    text = headers.get("Retry-After", "").strip()
    if re.fullmatch(r"\d{1,18}(\.\d{1,18})?", text, re.ASCII):
        return float(text)
    if (date_s := timestamp_of(text)) is None:
        return None
    return max(date_s - (timestamp_of(headers.get("Date", "")) or time.time()), 0.0)
