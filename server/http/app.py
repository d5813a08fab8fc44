"""The aiohttp application and its listening socket: the addresses that reach it, and its open files."""

import errno
import logging
import os
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

import ifaddr
from aiohttp import web
from aiohttp.http import HttpProcessingError

from abrlab import limits
from abrlab.errors import InputError, RunError, quote
from abrlab.server.http.routes import add_stream_routes
from abrlab.server.http.sessions import Hub

_BACKLOG = 4096


def make_app(hub: Hub) -> web.Application:
    app = web.Application(client_max_size=limits.REQUEST_BYTES)
    add_stream_routes(app, hub)
    app.router.add_get("/healthz", _alive)
    return app


async def _alive(request: web.Request) -> web.Response:
    return web.Response(text="ok\n")


def listen(host: str, port: int) -> socket.socket:
    """A listening socket. Port 0 takes any that is free."""
    try:
        family, _, _, _, address = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        return socket.create_server(address, family=family, backlog=_BACKLOG)
    except (socket.gaierror, UnicodeError):
        raise InputError(
            f"--host {quote(host)}: no such address; use 127.0.0.1, or 0.0.0.0 for all"
        ) from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(f"port {port} on {host} is already in use; choose another with --port") from None
        reason = os.strerror(error.errno or 0).lower()
        raise InputError(
            f"cannot listen on {host}, port {port} ({reason}); change --host or --port"
        ) from None


@asynccontextmanager
async def serving(app: web.Application, listener: socket.socket) -> AsyncIterator[None]:
    """Answer requests until the block ends. A handler whose client disconnects is cancelled."""
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=0.2)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, backlog=_BACKLOG).start()
        yield
    finally:
        await runner.cleanup()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request is answered with status 400, and needs no traceback here."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


Address = IPv4Address | IPv6Address

_LIKELIEST = (ip_network("192.168.0.0/16"), ip_network("10.0.0.0/8"))
"""The addresses that a home or lab router assigns. Containers' bridges tend to be in 172.16.0.0/12."""


def outside_origins(listener: socket.socket) -> list[str]:
    """The URLs at which other machines can reach it, the likeliest first. There are none on loopback."""
    host, port = listener.getsockname()[:2]
    bound = ip_address(host)
    if bound.is_unspecified:
        found = [address for address in _own_addresses() if address.version == bound.version]
        addresses = [address for address in found if not address.is_link_local]
    else:
        addresses = [bound]
    addresses.sort(key=lambda address: [address not in network for network in _LIKELIEST])
    return [origin_of(str(address), port) for address in addresses if not address.is_loopback]


def origin_of(address: str, port: int) -> str:
    return f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"


def _own_addresses() -> list[Address]:
    given = [own.ip for adapter in ifaddr.get_adapters() for own in adapter.ips]
    return list(dict.fromkeys(ip_address(ip if isinstance(ip, str) else ip[0]) for ip in given))


_SPARE_FILES = 64


def allow_sockets(needed: int, wanted: int = 0) -> None:
    """Raise this process's limit, which its children inherit, towards `wanted` and at least to `needed`."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return
    for sockets in (max(wanted, needed), needed):
        target = (
            sockets + _SPARE_FILES if hard == resource.RLIM_INFINITY else min(sockets + _SPARE_FILES, hard)
        )
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, target), hard))
        except (OSError, ValueError):  # macOS has another limit below its hard limit.
            continue
        soft = max(soft, target)
        break
    if soft < needed + _SPARE_FILES // 2:
        raise RunError(
            f"this run needs about {needed + _SPARE_FILES:,} open files, and the limit is {soft:,}; "
            "raise the hard limit (ulimit -Hn), or use fewer viewers"
        )
