"""The cache on disk, which processes share. Past its limit, the least recently used entries are removed.

An entry is the folder `KIND/KEY`, with the lock file `KIND/.KEY.lock` beside it. Nothing without such a file
is ever deleted. The file holds the entry's size, and its modification time is the entry's last use. Using an
entry takes a shared lock, and building or removing it takes an exclusive one.
"""

import os
import random
import re
import shutil
import sys
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from abrlab.errors import InputError
from abrlab.storage import writing
from abrlab.units import parse_size

DEFAULT_LIMIT_BYTES = 10**10

_LOCK_NAME = re.compile(r"\.([0-9a-f]{24})\.lock")
_HAS_LOCKS = sys.platform != "win32"


def cache_root() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("ABRLAB_CACHE") or user_cache_path("abrlab"))


def cache_limit_bytes() -> int:
    text = os.environ.get("ABRLAB_CACHE_LIMIT", "").strip()
    try:
        return parse_size(text) if text else DEFAULT_LIMIT_BYTES
    except InputError as error:
        raise InputError(f"ABRLAB_CACHE_LIMIT: {error}") from None


class CacheLease:
    """The entry `kind/key`, which stays until `release`, or until nothing refers to the lease any more.

    `key` is a `fingerprint`. On a miss, `build` fills a draft folder, which then takes the entry's name, and
    the cache is pruned. An existing entry for which `is_intact` returns False is built again.
    """

    def __init__(
        self,
        kind: str,
        key: str,
        build: Callable[[Path], None],
        is_intact: Callable[[Path], bool] = lambda folder: True,
    ) -> None:
        self.folder = folder = cache_root() / kind / key
        limit_bytes, built, checked = cache_limit_bytes(), False, False
        with writing(folder):
            while True:
                lock = _shared_lock(folder)
                self.release = weakref.finalize(self, _close, lock)
                exists = folder.is_dir()
                if exists and (built or checked or is_intact(folder)):
                    break
                self.release()
                if exists:
                    _remove_entry(folder)  # This fails if another process is using it.
                    checked = True
                else:
                    built |= _build(folder, build)
        if built:
            keep_within(limit_bytes)


def add_entry(kind: str, key: str, build: Callable[[Path], None]) -> None:
    """Add or replace an entry, unless it is in use. Pruning is slow, so it is left to the caller."""
    folder = cache_root() / kind / key
    with writing(folder):
        if folder.is_dir():
            _remove_entry(folder)
        _build(folder, build)


def has_entry(kind: str, key: str) -> bool:
    return os.path.isdir(cache_root() / kind / key)


@contextmanager
def existing_entry(kind: str, key: str) -> Iterator[Path]:
    """The entry's folder, which is not removed during the block. It may have been removed just before."""
    folder = cache_root() / kind / key
    lock = _shared_lock(folder)
    try:
        yield folder
    finally:
        _close(lock)


def keep_within(limit_bytes: int) -> None:
    """Prune the cache, except on Windows, which has no `flock` to protect an entry that is being opened."""
    if _HAS_LOCKS:
        prune_cache(limit_bytes)


class CacheEntry(NamedTuple):
    used_at_s: float
    folder: Path
    size_bytes: int


def cache_entries() -> list[CacheEntry]:
    """Least recently used first. Drafts that a killed process left behind are included."""
    entries = []
    for lock in cache_root().glob("*/.*.lock"):
        if match := _LOCK_NAME.fullmatch(lock.name):
            folder = lock.with_name(match[1])
            with suppress(OSError):  # Another process may have just removed it.
                noted = lock.read_bytes() if folder.is_dir() else b""
                size_bytes = int(noted) if noted.isdigit() else sum(map(_size_bytes, _with_drafts(folder)))
                entries.append(CacheEntry(lock.stat().st_mtime, folder, size_bytes))
    return sorted(entries)


def prune_cache(limit_bytes: int) -> list[CacheEntry]:
    """Remove entries until the rest fit, and return those removed. A limit of 0 removes all unused ones."""
    entries = cache_entries()
    excess_bytes, removed = sum(entry.size_bytes for entry in entries) - limit_bytes, []
    for entry in entries:
        is_due = excess_bytes > 0 or not limit_bytes or not entry.folder.is_dir()
        if is_due and _remove_entry(entry.folder):
            excess_bytes -= entry.size_bytes
            removed.append(entry)
    return removed


def _remove_entry(folder: Path) -> bool:
    """False if the entry is in use, or cannot be deleted."""
    lock_path = _lock_path(folder)
    with suppress(OSError):
        if _HAS_LOCKS:
            with _exclusive_lock(folder) as lock:
                if lock is None:
                    return False
                _remove_files(folder)
                lock_path.unlink()
        else:
            # Windows refuses to delete a file that is open, so this fails if the entry is in use.
            lock_path.unlink()
            lock_path.touch()  # If the removal is interrupted, the entry is still known to be ours.
            _remove_files(folder)
            lock_path.unlink()
        return True
    return False


def _remove_files(folder: Path) -> None:
    if was_whole := folder.is_dir():
        _remove(folder.rename(_new_draft(folder)))  # A half-deleted entry must not look complete.
    if not (was_whole and _HAS_LOCKS):  # Otherwise its build has already removed them.
        _remove_drafts(folder)


def _build(folder: Path, build: Callable[[Path], None]) -> bool:
    with _exclusive_lock(folder) as lock:
        if lock is None or folder.is_dir():
            # A random pause, so that two processes that missed at the same time do not collide again.
            time.sleep(random.SystemRandom().uniform(0, 0.02))
            return False
        # Finding old drafts is slow. There can be some only if an earlier build wrote to the lock file.
        if _HAS_LOCKS and os.fstat(lock).st_size:
            _remove_drafts(folder)
        os.write(lock, b"?")
        draft = _new_draft(folder)
        draft.mkdir()
        try:
            build(draft)
            os.ftruncate(lock, 0)
            os.lseek(lock, 0, os.SEEK_SET)
            os.write(lock, b"%d" % _size_bytes(draft))
            draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return True


def _shared_lock(folder: Path) -> int | None:
    """Waits until nobody is building or removing the entry. A read-only cache is used without a lock."""
    try:
        while (lock := _take_lock(folder, exclusive=False)) is None:
            pass
    except OSError:
        if folder.is_dir():
            return None
        raise
    with suppress(OSError):
        os.utime(_lock_path(folder))
    return lock


@contextmanager
def _exclusive_lock(folder: Path) -> Iterator[int | None]:
    lock = _take_lock(folder, exclusive=True)
    try:
        yield lock
    finally:
        _close(lock)


def _take_lock(folder: Path, *, exclusive: bool) -> int | None:
    """The locked file's descriptor. None if another process holds the lock, or has removed the file."""
    path = _lock_path(folder)
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
    taken = False
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            if _HAS_LOCKS:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH)
            taken = os.path.samestat(os.fstat(lock), path.stat())
    finally:
        if not taken:
            os.close(lock)
    return lock if taken else None


def _close(lock: int | None) -> None:
    if lock is not None:
        os.close(lock)


def _lock_path(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.lock")


def _new_draft(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.part")


def _with_drafts(folder: Path) -> list[Path]:
    return [folder, *folder.parent.glob(f".{folder.name}*.part")]


def _remove_drafts(folder: Path) -> None:
    for draft in _with_drafts(folder)[1:]:
        _remove(draft)


def _remove(draft: Path) -> None:
    if draft.is_symlink():
        draft.unlink()
    else:
        shutil.rmtree(draft)


def _size_bytes(folder: Path) -> int:
    return sum(Path(above, name).lstat().st_size for above, _, names in os.walk(folder) for name in names)
