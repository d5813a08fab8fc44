"""Copying an encode from the cache to a folder of the user's, without replacing anything there."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from abrlab.errors import InputError
from abrlab.media.content import Content
from abrlab.media.encode import cached_encode, encode_key, is_intact, open_encoded
from abrlab.media.ladder_file import LADDER_NAME, MANIFEST_NAME, read_ladder
from abrlab.media.settings import EncodeSettings
from abrlab.progress import Progress
from abrlab.storage import writing

# In the order in which they appear: a folder without its manifest never looks finished.
_NAMES = ("video", "audio", LADDER_NAME, MANIFEST_NAME)


def export_encode(source: Path, settings: EncodeSettings, out: Path, progress: Progress) -> Content:
    """A folder that holds this very encode already is left as it is."""
    if _already_there(out, encode_key(source, settings)):
        return open_encoded(out, source)
    _check_free(out)
    lease = cached_encode(source, settings, progress)
    open_encoded(lease.folder, source)
    is_new = not out.exists()
    try:
        with writing(out):
            _copy(lease.folder, out)
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()  # succeeds only if the copy failed
    return open_encoded(out, source)


def _already_there(out: Path, key: str) -> bool:
    with suppress(InputError):
        return read_ladder(out / LADDER_NAME).get("encode_key") == key and is_intact(out)
    return False


def _check_free(out: Path) -> None:
    nearest = next(each for each in (out.absolute(), *out.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"--out {out}: {nearest} is not a folder; name a new folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out {out}: {nearest} is not writable; name another folder")
    if taken := [name for name in _NAMES if os.path.lexists(out / name)]:
        raise InputError(
            f"--out {out}: it already holds {', '.join(taken)}, which abrlab does not overwrite; "
            "name a new folder, or remove them"
        )


def _copy(entry: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".encode-", suffix=".part", dir=out) as draft:
        for file in entry.rglob("*.*"):
            copy = Path(draft, file.relative_to(entry))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        _check_free(out)  # again, since the encode took a while
        for name in _NAMES:
            if (entry / name).exists():
                Path(draft, name).rename(out / name)
