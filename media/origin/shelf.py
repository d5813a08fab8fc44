"""What an origin sent, in the cache on disk. A cache that cannot be read or written only costs fetches."""

import json
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from abrlab.cache import CacheLease, add_entry, cache_limit_bytes, cache_root, keep_within, remove_entry
from abrlab.errors import RunError
from abrlab.media.origin.exchange import Version

KIND = "origin"
_HEADROOM = 0.05
"""Pruning frees this share of the limit, and is not needed again until that is filled."""


class Label(NamedTuple):
    """What is known of a shelved body. It names no URL."""

    version: Version
    size_bytes: int
    checksum: int
    manifest_modified: str
    """The manifest's Last-Modified when the body was fetched."""


class Shelf:
    def __init__(self) -> None:
        self._limit_bytes = cache_limit_bytes()
        self._room_bytes = 0.0
        self._pruning = threading.Lock()

    def take(self, key: str, part: slice) -> tuple[Label, bytes] | None:
        """The body's label, and that part of it."""
        if not os.path.isdir(cache_root() / KIND / key):
            return None
        with suppress(OSError, RunError, ValueError, TypeError):
            lease = CacheLease(KIND, key, _build_nothing)
            version, *rest = json.loads((lease.folder / "label.json").read_bytes())
            label = Label(Version(*version), *rest)
            start, stop, _ = part.indices(label.size_bytes)
            with (lease.folder / "body").open("rb") as file:
                if file.seek(0, os.SEEK_END) == label.size_bytes:
                    file.seek(start)
                    return label, file.read(stop - start)
        return None

    def put(self, key: str, label: Label, body: bytes) -> None:
        def build(draft: Path) -> None:
            (draft / "body").write_bytes(body)
            (draft / "label.json").write_text(json.dumps(label))

        if self._room_bytes < -_HEADROOM * self._limit_bytes and self._pruning.locked():
            return  # Pruning has fallen behind, and the limit comes first.
        with suppress(OSError, RunError):
            if os.path.isdir(folder := cache_root() / KIND / key):
                remove_entry(folder)
            add_entry(KIND, key, build)
            self._room_bytes -= len(body)
            if self._room_bytes < 0 and self._pruning.acquire(blocking=False):
                # It looks at every entry, for which no viewer should wait.
                threading.Thread(target=self._prune, name="abrlab prune", daemon=True).start()

    def _prune(self) -> None:
        try:
            while self._room_bytes < 0:
                self._room_bytes = _HEADROOM * self._limit_bytes
                with suppress(OSError):
                    keep_within(round((1 - _HEADROOM) * self._limit_bytes))
        finally:
            self._pruning.release()


def _build_nothing(draft: Path) -> None:
    raise FileNotFoundError  # It was pruned a moment ago.
