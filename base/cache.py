"""The cache on disk that processes share. Past its limit, the entries used longest ago are removed.

An entry is the folder `KIND/KEY`, with the lock file `KIND/.KEY.lock` beside it. Nothing without such a file
is ever deleted. The file holds the entry's size, and its date is the entry's last use. Whoever uses the entry
shares the lock; whoever builds or removes it holds the lock alone.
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
                lock = _share(folder)
                self.release = weakref.finalize(self, _close, lock)
                exists = folder.is_dir()
                if exists and (built or checked or is_intact(folder)):
                    break
                self.release()
                if exists:
                    remove_entry(folder)  # This fails if another process is using it.
                    checked = True
                else:
                    built |= _build(folder, build)
        if built:
            keep_within(limit_bytes)


def add_entry(kind: str, key: str, build: Callable[[Path], None]) -> None:
    """Build an entry unless it exists. It does not prune, which is too slow for each small entry."""
    folder = cache_root() / kind / key
    with writing(folder):
        _build(folder, build)


def keep_within(limit_bytes: int) -> None:
    """Prune, where locks show which entries are in use."""
    if _HAS_LOCKS:
        prune_cache(limit_bytes)


class CacheEntry(NamedTuple):
    used_at_s: float
    folder: Path
    size_bytes: int


def cache_entries() -> list[CacheEntry]:
    """From the one used longest ago. What a killed process left half built counts too."""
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
    """Remove entries until the rest fit, and return those removed. At a limit of 0, all that are idle go."""
    entries = cache_entries()
    excess_bytes, removed = sum(entry.size_bytes for entry in entries) - limit_bytes, []
    for entry in entries:
        is_due = excess_bytes > 0 or not limit_bytes or not entry.folder.is_dir()
        if is_due and remove_entry(entry.folder):
            excess_bytes -= entry.size_bytes
            removed.append(entry)
    return removed


def remove_entry(folder: Path) -> bool:
    """False if the entry is in use, or is not ours to delete."""
    lock_path = _lock_path(folder)
    with suppress(OSError):
        if _HAS_LOCKS:
            with _alone(folder) as lock:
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
        _remove(folder.rename(_new_draft(folder)))  # so that half of it never passes for the whole
    if not (was_whole and _HAS_LOCKS):  # Or else its build has removed them.
        _remove_drafts(folder)


def _build(folder: Path, build: Callable[[Path], None]) -> bool:
    with _alone(folder) as lock:
        if lock is None or folder.is_dir():
            time.sleep(random.SystemRandom().uniform(0, 0.02))  # Two that missed at once must not meet again.
            return False
        # Looking for drafts lists every entry. A lock that was never written to has had none.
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


def _share(folder: Path) -> int | None:
    """The shared lock, once nobody builds or removes the entry. A read-only cache serves without one."""
    try:
        while (lock := _take_lock(folder, alone=False)) is None:
            pass
    except OSError:
        if folder.is_dir():
            return None
        raise
    with suppress(OSError):
        os.utime(_lock_path(folder))
    return lock


@contextmanager
def _alone(folder: Path) -> Iterator[int | None]:
    lock = _take_lock(folder, alone=True)
    try:
        yield lock
    finally:
        _close(lock)


def _take_lock(folder: Path, *, alone: bool) -> int | None:
    """The locked file's descriptor. None if others stand in the way, or removed the file meanwhile."""
    path = _lock_path(folder)
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
    taken = False
    try:
        with suppress(BlockingIOError, FileNotFoundError):
            if _HAS_LOCKS:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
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
