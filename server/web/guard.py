"""Who may use the page.

Another site's script, running in the user's browser, can reach loopback too. It then sends its own Origin;
or, if it has pointed its DNS name at this machine, that name as Host.
"""

import secrets
import socket
from ipaddress import ip_address
from urllib.parse import urlsplit

from aiohttp import web

from abrlab.errors import quote


class Guard:
    """For a server that was told to listen on `host`, and does so on `address`."""

    def __init__(self, host: str, address: str) -> None:
        self._loopback = ip_address(address).is_loopback
        self.token = None if self._loopback else secrets.token_urlsafe(18)
        """What the controls need beyond loopback."""
        self._names = {"localhost", host.lower()}
        if not self._loopback:
            own = socket.gethostname().lower()
            self._names |= {own, f"{own}.local"}

    def check_host(self, request: web.Request) -> None:
        host = request.headers.get("Host", "")
        if not self._is_ours(host):
            raise web.HTTPForbidden(
                text=f"This server is not {quote(host)}; use its IP address, or give that name to --host."
            )

    def check_control(self, request: web.Request) -> None:
        self.check_host(request)
        headers, own_origin = request.headers, f"http://{request.headers['Host']}".lower()
        same_site = headers.get("Sec-Fetch-Site", "none") in ("same-origin", "none")
        if headers.get("Origin", own_origin).lower() != own_origin or not same_site:
            raise web.HTTPForbidden(text="The controls answer only this server's own page.")
        if not self.has_token(request):
            raise web.HTTPUnauthorized(
                text="The controls need the token; open the whole address that `abrlab serve` printed.",
                headers={"WWW-Authenticate": "Bearer"},
            )
        # No form can send this type, and a script of another origin must ask first.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="Send the controls application/json.")

    def has_token(self, request: web.Request) -> bool:
        """Whether it carries the token, or needs none."""
        given = request.headers.get("Authorization", "").encode(errors="replace")
        return not self.token or secrets.compare_digest(given, f"Bearer {self.token}".encode())

    def _is_ours(self, host: str) -> bool:
        try:
            parts = urlsplit(f"//{host}")
            if parts.netloc != host or "@" in host or not parts.hostname:
                return False
            # An address cannot be rebound. Beyond loopback, ours may be a translated one.
            return (
                parts.hostname in self._names or ip_address(parts.hostname).is_loopback or not self._loopback
            )
        except ValueError:
            return False
