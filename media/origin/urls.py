"""Parsing an origin's URLs, and deciding which may be fetched and which get the user's credentials."""

import re
from base64 import b64encode
from collections.abc import Iterable
from typing import NamedTuple, Self
from urllib.parse import quote as escape
from urllib.parse import unquote_to_bytes, urlsplit

from abrlab.credentials import HIDDEN
from abrlab.errors import InputError, quote

MAX_URL_CHARACTERS = 8192

_PORTS = {"http": 80, "https": 443}
_HOST = re.compile(r"[a-z0-9_.-]{1,253}|[0-9a-f:.]{2,45}", re.ASCII)
_KEPT_AS_WRITTEN = "%/?:@!$&'()*+,;=~[]"


class Url(NamedTuple):
    """A URL that is parsed once, so that the host that is checked is the host that is contacted."""

    scheme: str
    host: str
    port: int
    path: str
    query: str
    authorization: str
    """The Authorization header for its user and password, if it has any."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """An error never quotes the text, since it may contain a password."""
        if len(text) > MAX_URL_CHARACTERS:
            raise InputError(f"the URL is past the limit of {MAX_URL_CHARACTERS:,} characters")
        try:
            parts = urlsplit(text.strip())
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
            path, query = (escape(part, _KEPT_AS_WRITTEN) for part in (parts.path or "/", parts.query))
            user = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
        except ValueError:
            raise InputError(
                "the URL's host or port cannot be read; in a password, write / ? # [ ] as %2F %3F %23 %5B %5D"
            ) from None
        if parts.scheme not in _PORTS or not _HOST.fullmatch(host) or port == 0:
            raise InputError("only URLs like http://host/path and https://host/path can be fetched")
        authorization = "" if parts.username is None else f"Basic {b64encode(user).decode()}"
        return cls(parts.scheme, host, port or _PORTS[parts.scheme], path, query, authorization)

    @property
    def server(self) -> tuple[str, str, int]:
        return self.scheme, self.host, self.port

    @property
    def site(self) -> str:
        """Its host, and its port unless that is the usual one."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == _PORTS[self.scheme] else f"{host}:{self.port}"

    @property
    def whole(self) -> str:
        """With its query, but with no user or password."""
        return f"{self.scheme}://{self.site}{self.path}{'?' if self.query else ''}{self.query}"

    def __repr__(self) -> str:
        return self._replace(query=self.query and HIDDEN).whole


def is_url(text: str) -> bool:
    return text.lstrip().lower().startswith(("http://", "https://"))


def checked_url(text: str) -> str:
    """The URL with spaces and quotes escaped, so that all of its query is hidden when a message shows it."""
    Url.parse(text)
    return re.sub(r'[\s"]', lambda letter: escape(letter[0]), text.strip().partition("#")[0])


def checked_host(text: str) -> str:
    parse_host(text)
    return text


def parse_host(text: str) -> set[tuple[str, int]]:
    """The host and ports that an entry of `origin_hosts` allows. Without a port, those are 80 and 443."""
    if re.fullmatch(r"(https?://)?[^/?#@*\s]+/?", text):
        url = Url.parse(text if "://" in text else f"http://{text}")
        is_bare = "://" not in text and not re.search(r":\d+/?$", text)
        return {(url.host, port) for port in (_PORTS.values() if is_bare else [url.port])}
    raise InputError(
        f'{quote(text.rpartition("@")[2])}: write a host alone, as in "cdn.example" or "nas:8080"'
    )


class Access:
    """Allows the manifest's own server and `other_hosts`. Only the former gets the user and password."""

    def __init__(self, manifest: Url, other_hosts: Iterable[str], hosts_key: str) -> None:
        self._authorization, self._hosts_key = manifest.authorization, hosts_key
        self._home = {manifest.server}
        self.is_signed = bool(manifest.query)
        """Whether the manifest's URL has a query, which may be an access token."""
        if manifest.port == _PORTS[manifest.scheme]:
            self._home.add(("https", manifest.host, _PORTS["https"]))
        self._others = {allowed for text in other_hosts for allowed in parse_host(text)}

    def check(self, url: Url) -> Url:
        if url.server not in self._home and (url.host, url.port) not in self._others:
            raise InputError(
                f"it leads to {url.scheme}://{url.site}, which is not the manifest's own server; "
                f'if you trust that one, add "{url.site}" to {self._hosts_key}'
            )
        return url

    def authorization(self, url: Url) -> str:
        return url.authorization or (self._authorization if url.server in self._home else "")

    def hint_for_403(self, url: Url) -> str:
        if url.query:
            return "if the URL's query is an access token, it may have expired, or may not cover this file"
        if self.is_signed:
            return (
                "the query of the manifest's URL was not sent with this request. If it is an access token, "
                "have the manifest pass it on with the property urn:mpeg:dash:urlparam:2014 (DASH Annex I), "
                "or use a URL with the token in its path"
            )
        return ""
