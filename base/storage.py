"""Storing results: atomic writes, versioned JSON, new folders and fingerprints."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from abrlab.errors import InputError, RunError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write, such as on a full disk, into an error that names the place."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None


def write_whole(path: Path, data: str | bytes) -> None:
    """Replace the file in one step: a reader sees all of it or none."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(data.encode() if isinstance(data, str) else data)
            draft.replace(path)
        finally:
            if draft.exists():
                draft.unlink()


def write_json(path: Path, value: object) -> None:
    write_whole(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


def read_versioned(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """A stored JSON object whose `format` is `kind` and whose `version` this release can read."""
    try:
        stored = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON ({error})") from None
    if not isinstance(stored, dict) or stored.get("format") != kind:
        raise InputError(f"{path}: this is not an {kind} file")
    if stored.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{path}: format version {stored.get('version')!r} is not one that this abrlab reads "
            f"(up to {newest}); upgrade abrlab"
        )
    return stored


def new_folder(wanted: Path) -> Path:
    """Make and return `wanted`, or `wanted-2` and so on if it holds anything: results are never overwritten.

    A marker file claims the folder, so two processes cannot both take an empty one.
    """
    wanted = Path(os.path.abspath(wanted)) if wanted.name in ("", "..") else wanted
    number, folder = 1, wanted
    while True:
        try:
            if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
                folder.mkdir(parents=True, exist_ok=True)
                (folder / ".abrlab").touch(exist_ok=False)
                return folder
        except FileExistsError:
            if not folder.parent.is_dir():
                raise InputError(f"cannot make the folder {folder}: {folder.parent} is a file") from None
        except OSError as error:
            raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
        number += 1
        folder = wanted.with_name(f"{wanted.name}-{number}")


def fingerprint(*parts: object) -> str:
    """A short, stable hash of JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:24]
