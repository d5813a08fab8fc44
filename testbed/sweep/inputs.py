"""The files that a scenario reads: their fingerprints, and how they reach a worker with a disk of its own."""

import hashlib
import mmap
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from abrlab import limits
from abrlab.cache import CacheLease
from abrlab.controller.plugin_files import source_files
from abrlab.controller.plugins import Plugin, named_file
from abrlab.errors import InputError
from abrlab.storage import fingerprint, write_whole
from abrlab.testbed.scenario.schema import Scenario
from abrlab.testbed.traces.read import trace_files

SHIPPED_BYTES = 2**30
# An ONNX tensor that is stored in another file has the protobuf entry {key: "location", value: PATH}.
_EXTERNAL_DATA = re.compile(rb"\x0a\x08location\x12([\x80-\xff]?[\x00-\x7f])")
_UNPACKED: dict[Path, CacheLease] = {}
"""A worker keeps its inputs in the cache for as long as it lives."""

Keys = Sequence[str | int]


class Input(NamedTuple):
    """A file or folder that a scenario names."""

    keys: Keys
    """The way to its name in the scenario's data."""
    path: str
    of_traces: bool = False
    suffix: str = ""
    """What follows the path there: a plugin's class."""
    plugin_files: Sequence[str] = ()
    """For a plugin, those of the scenario in its folder. They travel together, to share their helpers."""

    def files(self) -> dict[str, Path]:
        """By name, from the folder above."""
        path = Path(self.path)
        if self.plugin_files:
            return {name: file for own in self.plugin_files for name, file in source_files(Path(own)).items()}
        if not path.is_dir():
            return with_external_data(path) if path.is_file() else {}
        found = trace_files(path) if self.of_traces else _files_below(path)
        return {f"{self.name}/{file.relative_to(path).as_posix()}": file for file in found}

    @property
    def name(self) -> str:
        return "folder" if Path(self.path).is_dir() else Path(self.path).name

    def digest(self) -> str:
        try:
            return fingerprint({name: file_digest(file) for name, file in self.files().items()})
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read ({error.strerror})") from None

    def packed(self) -> dict[str, bytes]:
        files = self.files()
        size_bytes = sum(file.stat().st_size for file in files.values())
        limits.check_limit(f"{self.path}: bytes to send to the cluster", size_bytes, SHIPPED_BYTES)
        return {name: zlib.compress(file.read_bytes(), 1) for name, file in files.items()}


def find_inputs(scenario: Scenario, plugins: Mapping[str, Plugin[Any]]) -> Iterator[Input]:
    """All but the video, for which its ladder stands."""
    if scenario.training_traces:
        yield Input(["training_traces"], str(scenario.path(scenario.training_traces)), of_traces=True)
    if scenario.backhaul and scenario.backhaul.trace:
        yield Input(["backhaul", "trace"], str(scenario.path(scenario.backhaul.trace)), of_traces=True)
    for number, clients in enumerate(scenario.clients):
        if clients.trace:
            yield Input(["clients", number, "trace"], str(scenario.path(clients.trace)), of_traces=True)
    folder = Path(scenario.folder)
    named = {p: file.resolve() for p in plugins.values() if (file := named_file(p.name, folder))}
    for key, plugin in plugins.items():
        keys, choice = _place(scenario, key)
        if file := named.get(plugin):
            name_keys = keys if isinstance(choice, str) else [*keys, "name"]
            beside = sorted({str(other) for other in named.values() if other.parent == file.parent})
            yield Input(name_keys, str(file), False, f":{plugin.name.rpartition(':')[2]}", tuple(beside))
        for inner_keys, value in nested_values(dict(plugin.parameters)):
            if isinstance(value, Path) and value.exists():
                yield Input([*keys, *inner_keys], os.path.abspath(value))


def nested_values(value: object, keys: Keys = ()) -> Iterator[tuple[Keys, object]]:
    """Each value within nested lists and dicts, with the keys that lead to it."""
    if isinstance(value, dict | list | tuple):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from nested_values(inner, [*keys, key])
    else:
        yield keys, value


def with_external_data(file: Path) -> dict[str, Path]:
    """The file and, if it is an ONNX model, the files that hold its weights. By name from its folder."""
    files = {file.name: file}
    if not file.stat().st_size:
        return files
    with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for start, varint in [(entry.end(), entry[1]) for entry in _EXTERNAL_DATA.finditer(data)]:
            length = sum((byte & 0x7F) << (7 * place) for place, byte in enumerate(varint))
            name = Path(os.path.normpath(data[start : start + length].decode(errors="replace")))
            if not name.is_absolute() and ".." not in name.parts and os.path.isfile(file.parent / name):
                files[name.as_posix()] = file.parent / name
    return files


def _files_below(folder: Path) -> list[Path]:
    """Links to folders are followed, except those that lead back up."""
    files: list[Path] = []
    above = {parent.resolve() for parent in (folder, *folder.parents)}
    for path in sorted(folder.iterdir()):
        if path.is_file():
            files.append(path)
        elif path.is_dir() and path.name != "__pycache__" and path.resolve() not in above:
            files += _files_below(path)
    return files


def unpack(digest: str, packed: Mapping[str, bytes]) -> Path:
    """The folder above an input, on this machine."""

    def build(draft: Path) -> None:
        for name, data in packed.items():
            write_whole(draft / name, zlib.decompress(data))

    lease = CacheLease("inputs", digest, build)
    _UNPACKED[lease.folder] = lease
    return lease.folder


def with_inputs(data: dict[str, Any], inputs: Sequence[Input]) -> dict[str, Any]:
    """A scenario's data, naming these files in place of its own."""
    data = deepcopy(data)
    for moved in inputs:
        table: Any = data
        for key in moved.keys[:-1]:
            table = table[key]
        table[moved.keys[-1]] = moved.path + moved.suffix
    return data


def _place(scenario: Scenario, key: str) -> tuple[Keys, object]:
    """The way to a plugin's dotted key in the scenario's data, and what is written there."""
    section, _, rest = key.partition(".")
    if section != "clients":
        return [section, rest], getattr(getattr(scenario, section), rest)
    group, _, last = rest.rpartition(".")
    number = [clients.name for clients in scenario.clients].index(group)
    return [section, number, last], getattr(scenario.clients[number], last)


def forget_digests() -> None:
    """Read every file again. Not all file systems show an edit that keeps a file's size and date."""
    _content_digest.cache_clear()


def file_digest(file: Path) -> str:
    status = file.stat()
    return _content_digest(file, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=200_000)
def _content_digest(file: Path, unchanged_since: object) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()
