"""Where a manifest's media is stored: in a folder, or on an origin. Manifest readers work with both."""

import os
import posixpath
import re
import stat
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from abrlab import limits
from abrlab.credentials import without_credentials
from abrlab.errors import InputError, quote
from abrlab.media.presentation import Span

_ABSOLUTE_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]*:|[/\\]")
_SAFE_OPEN_FLAGS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
"""Do not follow a symbolic link, and do not wait on a named pipe."""

BaseUrls = tuple[tuple[str, ...], ...]
"""The base URLs at each level of a manifest, outermost first. Several at one level are mirrors."""


class UrlQuery(NamedTuple):
    """Parameters that a manifest asks to have added to the URLs of its media."""

    text: str
    same_origin_only: bool


class Unavailable(InputError):
    """An origin did not deliver a file, after all tries."""

    def __init__(self, message: str, is_missing: bool = False) -> None:
        super().__init__(message)
        self.is_missing = is_missing
        """Whether the origin said that the file does not exist."""


class MediaStore(ABC):
    is_remote = False
    """Whether each access costs a request. A reader must then avoid looking at every segment."""
    manifest_query = ""
    """The query of the manifest's URL."""

    @abstractmethod
    def resolver(self, base_urls: BaseUrls, queries: Sequence[UrlQuery]) -> Callable[[str], str]:
        """A function that turns a reference in the manifest into a URL for `exists` and `file`."""

    @abstractmethod
    def exists(self, url: str) -> bool: ...

    @abstractmethod
    def file(self, url: str) -> Span:
        """The whole file."""

    @abstractmethod
    def size(self, path: str) -> int:
        """The true length of a span's file."""

    @abstractmethod
    def read(self, span: Span) -> bytes:
        """A media segment."""

    def read_init(self, span: Span) -> bytes:
        return self.read(span)

    def read_index(self, span: Span) -> bytes:
        return self.read(span)

    def peek(self, span: Span) -> bytes:
        """A few bytes from the start of an MP4 box. The store may read ahead."""
        return self.read(span)

    def exact(self, span: Span) -> Span:
        """The span with its true length."""
        return Span(span.path, 0, self.size(span.path)) if span.is_estimate else span


class MediaFolder(MediaStore):
    """A manifest's folder. Nothing outside it is ever read."""

    def __init__(self, root: Path) -> None:
        self._root = os.path.join(os.path.realpath(root), "")
        self._real_folders: dict[str, str] = {}
        self._file_bytes: dict[str, int] = {}

    def resolver(self, base_urls: BaseUrls, queries: Sequence[UrlQuery]) -> Callable[[str], str]:
        """Among mirrors, a relative URL is preferred, since only that can be on disk. Queries are ignored."""
        base = ""
        for choices in base_urls:
            base = _join_url(base, min(choices, key=_is_absolute))
        return partial(_join_url, base)

    def size(self, path: str) -> int:
        return os.path.getsize(path)

    def exists(self, url: str) -> bool:
        return os.path.lexists(self._locate(url))

    def file(self, url: str) -> Span:
        """The whole file at a URL relative to the manifest."""
        path = self._locate(url)
        try:
            status = os.stat(path)
        except OSError as error:
            raise InputError(
                f"{quote(url)} cannot be read ({error.strerror}); put the media files beside the manifest"
            ) from None
        if not stat.S_ISREG(status.st_mode) or not status.st_size:
            raise InputError(f"{quote(url)} is empty or is not a plain file; copy the media again")
        self._file_bytes[path] = status.st_size
        return Span(path, 0, status.st_size)

    def read(self, span: Span) -> bytes:
        """Links are resolved again, since the folder may have changed since it was opened."""
        limits.check_limit(f"{span.path}: bytes in one segment", span.length, limits.SEGMENT_BYTES)
        path = self._inside(os.path.realpath(span.path), span.path)
        try:
            with open(path, "rb", opener=lambda name, flags: os.open(name, flags | _SAFE_OPEN_FLAGS)) as file:
                file_bytes = file.seek(0, os.SEEK_END)
                file.seek(span.offset)
                data = file.read(span.length) or b""
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror})") from None
        if len(data) != span.length or file_bytes != self._file_bytes[span.path]:
            raise InputError(f"{path}: the file has changed since the manifest was read; start abrlab again")
        return data

    def _locate(self, url: str) -> str:
        if _is_absolute(url):
            raise InputError(
                f"{quote(url)} is an absolute URL, and abrlab reads only the manifest's own folder; "
                "make the URLs and any BaseURL relative, or give the manifest's URL as media.origin"
            )
        relative = posixpath.normpath(unquote(url))
        if "\0" in relative:
            raise InputError(f"{quote(url)} is not a file name; correct the URL")
        folder, name = os.path.split(os.path.normpath(os.path.join(self._root, relative)))
        if folder not in self._real_folders:
            self._real_folders[folder] = os.path.realpath(folder)
        path = os.path.join(self._real_folders[folder], name)
        return self._inside(os.path.realpath(path) if os.path.islink(path) else path, url)

    def _inside(self, real_path: str, named: str) -> str:
        if not os.path.join(real_path, "").startswith(self._root):
            raise InputError(
                f"{quote(named)} leads outside the manifest's folder, by its path or by a symbolic link; "
                "copy the media into the folder"
            )
        return real_path


def file_name(path: str) -> str:
    """The last part of a path or URL, without credentials, for use in a message."""
    return posixpath.basename(without_credentials(path).partition("?")[0])


def _is_absolute(url: str) -> bool:
    return bool(_ABSOLUTE_URL.match(url))


def _join_url(base: str, reference: str) -> str:
    """Resolve as a browser does, but keep `..`, so that a path that leaves the folder is detected."""
    reference = re.split("[?#]", reference.strip(), maxsplit=1)[0]
    if not reference:
        return base
    return reference if _is_absolute(reference) else base[: base.rfind("/") + 1] + reference
