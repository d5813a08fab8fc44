"""A manifest's folder: the only place from which its media is ever read."""

import os
import posixpath
import re
import stat
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from urllib.parse import unquote

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.media.store import BaseUrls, Expected, MediaStore, Span, UrlQuery

_ABSOLUTE = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]*:|[/\\]")
_NO_SURPRISES = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)


def is_absolute(url: str) -> bool:
    return bool(_ABSOLUTE.match(url))


def join_url(base: str, reference: str) -> str:
    """As a browser resolves it, but `..` is kept, so that leaving the folder shows."""
    reference = re.split("[?#]", reference.strip(), maxsplit=1)[0]
    if not reference:
        return base
    return reference if is_absolute(reference) else base[: base.rfind("/") + 1] + reference


class MediaFolder(MediaStore):
    def __init__(self, root: Path) -> None:
        self._root = os.path.join(os.path.realpath(root), "")
        self._real_folders: dict[str, str] = {}
        self._file_bytes: dict[str, int] = {}

    def resolver(self, base_urls: BaseUrls, queries: Sequence[UrlQuery]) -> Callable[[str], str]:
        """Of several BaseURLs, a relative one is the one on disk."""
        base = ""
        for choices in base_urls:
            base = join_url(base, min(choices, key=is_absolute))
        return partial(join_url, base)

    def size(self, path: str) -> int:
        return os.path.getsize(path)

    def holds(self, url: str) -> bool:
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

    def read(self, span: Span, expected: Expected | None = None) -> bytes:
        """Links are followed afresh, since the folder may have changed since it was opened."""
        limits.check_limit(f"{span.path}: bytes in one segment", span.length, limits.SEGMENT_BYTES)
        path = self._inside(os.path.realpath(span.path), span.path)
        try:
            with open(path, "rb", opener=lambda name, flags: os.open(name, flags | _NO_SURPRISES)) as file:
                file_bytes = file.seek(0, os.SEEK_END)
                file.seek(span.offset)
                data = file.read(span.length) or b""
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror})") from None
        if len(data) != span.length or file_bytes != self._file_bytes[span.path]:
            raise InputError(f"{path}: the file has changed since the manifest was read; start abrlab again")
        return data

    def _locate(self, url: str) -> str:
        if is_absolute(url):
            raise InputError(
                f"{quote(url)} is an absolute URL, and abrlab reads only the manifest's own folder; "
                "make the URLs and any BaseURL relative, or give the manifest's URL as media.origin"
            )
        relative = posixpath.normpath(unquote(url))
        if "\0" in relative:
            raise InputError(f"{quote(url)} is not a file name; mend the URL")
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
