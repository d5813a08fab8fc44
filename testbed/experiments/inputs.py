"""Everything that a job's result depends on besides its settings, and how to tell that it has changed.

- Files that the job names, such as traces and models. Their digests are part of the job's key, and they are
  sent to a cluster's workers.
- Code: abrlab's own, the plugins', and what the plugins import. Its digest is part of the key too.
- Files that a plugin opens by itself. These are known only after the run, so they are listed beside the
  result, and checked before that result is used again.
"""

import ast
import builtins
import hashlib
import io
import json
import mmap
import os
import re
import sys
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from importlib.machinery import all_suffixes
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import abrlab
from abrlab import limits
from abrlab.cache import CacheLease, cache_root
from abrlab.controller.plugin_files import source_files
from abrlab.controller.plugins import Plugin, named_file
from abrlab.errors import InputError
from abrlab.storage import fingerprint, write_whole
from abrlab.testbed.scenario.pages import page_files
from abrlab.testbed.traces.read import trace_files

_MOST_SENT_BYTES = 2**30
# An ONNX tensor that is stored in another file has the protobuf entry {key: "location", value: PATH}.
_EXTERNAL_DATA = re.compile(rb"\x0a\x08location\x12([\x80-\xff]?[\x00-\x7f])")
_UNPACKED: dict[Path, CacheLease] = {}
"""A worker keeps its inputs in the cache for as long as it lives."""

Keys = Sequence[str | int]
READS_FILE = "reads.json"
_PACKAGES = ("abrlab", "abrlab.media", "abrlab.controller", "abrlab.server", "abrlab.testbed")
_LIBRARIES = ("numba", "numpy", "scipy")
_GENERATED = (".dist-info", ".egg-info", "__pycache__", ".nbc", ".nbi")
"""The endings of package metadata, and of Python's and numba's caches."""
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


class Input(NamedTuple):
    """A file or folder that a job's arguments name."""

    keys: Keys
    """The keys that lead to its name in the arguments."""
    path: str
    of_traces: bool = False
    suffix: str = ""
    """What follows the path there: a plugin's class."""
    plugin_files: Sequence[str] = ()
    """For a plugin, all the job's plugins in its folder. They are sent together, to share their helpers."""
    digest: str = ""
    """Of its contents when the job was made."""
    is_page: bool = False
    """A player page comes with the files that it names."""

    def files(self) -> dict[str, Path]:
        """By their paths from the folder above this input."""
        path = Path(self.path)
        if self.plugin_files:
            return {name: file for own in self.plugin_files for name, file in source_files(Path(own)).items()}
        if self.is_page and path.is_file():
            return page_files(path)
        if not path.is_dir():
            return _with_external_data(path) if path.is_file() else {}
        found = trace_files(path) if self.of_traces else _files_below(path)
        name, depth = self.name, len(path.parts)
        return {"/".join((name, *file.parts[depth:])): file for file in found}

    @property
    def name(self) -> str:
        return "folder" if Path(self.path).is_dir() else Path(self.path).name

    def has_changed(self) -> bool:
        return self.read_digest() != self.digest

    def read_digest(self) -> str:
        try:
            return fingerprint({name: _file_digest(file) for name, file in self.files().items()})
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read ({error.strerror})") from None

    def packed(self) -> dict[str, bytes]:
        files = self.files()
        size_bytes = sum(file.stat().st_size for file in files.values())
        limits.check_limit(f"{self.path}: bytes to send to the cluster", size_bytes, _MOST_SENT_BYTES)
        return {name: zlib.compress(file.read_bytes(), 1) for name, file in files.items()}


def plugin_inputs(places: Sequence[tuple[Keys, object, Plugin[Any]]], folder: Path) -> Iterator[Input]:
    """The plugins' own files, and those that their `Path` parameters name.

    A place is the keys to a plugin in a job's arguments, the name or table written there, and the plugin.
    """
    named = {plugin: file.resolve() for *_, plugin in places if (file := named_file(plugin.name, folder))}
    for keys, choice, plugin in places:
        if file := named.get(plugin):
            name_keys = keys if isinstance(choice, str) else [*keys, "name"]
            beside = sorted({str(other) for other in named.values() if other.parent == file.parent})
            yield Input(name_keys, str(file), False, f":{plugin.name.rpartition(':')[2]}", tuple(beside))
        for inner_keys, value in _nested_values(dict(plugin.parameters)):
            if isinstance(value, Path) and value.exists():
                yield Input([*keys, *inner_keys], os.path.abspath(value))


class Fingerprints:
    """The digests of inputs and of code, each computed once for all the jobs that are made together."""

    def __init__(self) -> None:
        _content_digest.cache_clear()  # Not all file systems show an edit that keeps a file's size and date.
        self._read_digest = cache(Input.read_digest)
        self._code: dict[tuple[type, ...], str] = {}

    def of_inputs(self, inputs: Iterable[Input]) -> list[Input]:
        return [one._replace(digest=self._read_digest(one._replace(keys=()))) for one in inputs]

    def of_code(self, plugins: Collection[Plugin[Any]]) -> str:
        classes = tuple(plugin.cls for plugin in plugins)
        if classes not in self._code:
            self._code[classes] = _code_digest(plugins)
        return self._code[classes]


def _nested_values(value: object, keys: Keys = ()) -> Iterator[tuple[Keys, object]]:
    """Each value within nested lists and dicts, with the keys that lead to it."""
    if isinstance(value, dict | list | tuple):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _nested_values(inner, [*keys, key])
    else:
        yield keys, value


def _with_external_data(file: Path) -> dict[str, Path]:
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
    """Write an input that was sent to this machine into the cache. Returns the folder above it."""

    def build(draft: Path) -> None:
        for name, data in packed.items():
            write_whole(draft / name, zlib.decompress(data))

    lease = CacheLease("inputs", digest, build)
    _UNPACKED[lease.folder] = lease
    return lease.folder


def with_inputs(data: Mapping[str, Any], inputs: Sequence[Input]) -> dict[str, Any]:
    """A job's arguments, naming these files in place of its own."""
    data = json.loads(json.dumps(data, default=str))  # Unlike `deepcopy`, this separates shared tables.
    for moved in inputs:
        table: Any = data
        for key in moved.keys[:-1]:
            table = table[key]
        table[moved.keys[-1]] = moved.path + moved.suffix
    return dict(data)


def _file_digest(file: Path) -> str:
    status = file.stat()
    return _content_digest(file, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=200_000)
def _content_digest(file: Path, unchanged_since: object) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def abrlab_digest() -> str:
    """A fingerprint of abrlab's version and source code, which can change while the version stays."""
    return fingerprint(abrlab.__version__, _loaded_source())


@cache
def _loaded_source() -> list[str]:
    return sorted(map(_file_digest, _abrlab_files()))


@cache
def _abrlab_files() -> set[Path]:
    return {file for package in _PACKAGES for file in _module_files(package)}


def _code_digest(plugins: Collection[Plugin[Any]]) -> str:
    """A fingerprint of abrlab, its numerical libraries, the plugins, and all that the plugins import."""
    sources = {source for plugin in plugins for source in plugin.sources.values()}
    modules = {name for source in sources for name in _imported_names(source)}
    modules |= {cls.__module__.partition(".")[0] for plugin in plugins for cls in plugin.cls.__mro__}
    digests = {hashlib.sha256(source).hexdigest() for source in sources}
    seen = {"abrlab", *_LIBRARIES, *sys.stdlib_module_names}
    while new := modules - seen:
        seen |= new
        for file in (file for name in new for file in _module_files(name)):
            digests.add(_file_digest(file))
            # Following a library's own imports would take in most of the installation.
            if file.suffix == ".py" and _INSTALL_FOLDERS.isdisjoint(file.parts):
                modules |= _imported_names(file.read_bytes())
    return fingerprint(abrlab_digest(), _library_versions(), sorted(digests))


@cache
def _library_versions() -> list[str]:
    return [version(name) for name in _LIBRARIES]


def _module_files(name: str) -> list[Path]:
    """The file of an importable module, or all the source files of a package."""
    try:
        spec = find_spec(name)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    if spec.submodule_search_locations is None:
        found = [Path(spec.origin or "")]
    else:
        found = [file for folder in spec.submodule_search_locations for file in Path(folder).rglob("*.py")]
    return [file for file in found if file.is_file()]


@cache
def _syntax_nodes(source: bytes) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return []


def _imported_names(source: bytes) -> set[str]:
    names = []
    for node in _syntax_nodes(source):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names}


class ReadLog:
    """Finds the files that users' plugins read or import. Only a worker process makes one.

    It wraps Python's `open` functions. An audit hook would see the same, but would slow every call of `id`.
    """

    def __init__(self) -> None:
        self._read: set[str] = set()
        self._written: set[str] = set()
        self._earlier: dict[str, dict[Path, str]] = defaultdict(dict)
        """By set of plugins. An installed plugin may read a file once and keep it for later runs."""
        self._modules: set[str] = set()
        self._open, self._os_open = io.open, os.open
        vars(builtins)["open"] = vars(io)["open"] = self._logged_open
        vars(os)["open"] = self._logged_os_open

    def begin_run(self) -> None:
        self._read.clear()
        self._written.clear()
        self._modules = set(sys.modules)

    def reads(self, plugins: Iterable[Plugin[Any]], folder: Path, known: Iterable[Path]) -> dict[str, str]:
        """The digest of each file read since `begin_run`, other than the `known` ones.

        Paths within the scenario's `folder` are relative to it, so that the project can move.
        """
        own = [plugin for plugin in plugins if plugin.sources]
        if not own:
            return {}
        imported = (
            getattr(sys.modules.get(name), "__file__", None) for name in {*sys.modules} - self._modules
        )
        files = {Path(os.path.abspath(path)) for path in (*self._read, *imported) if isinstance(path, str)}
        files |= {file for plugin in own for file in _named_files(plugin, folder)}
        written = {Path(path).resolve() for path in tuple(self._written)}
        skipped = written | {file.resolve() for file in known}
        found = self._earlier[fingerprint([plugin.name for plugin in own])]
        for file in files:
            with suppress(OSError):
                if _is_users_file(file) and file.resolve() not in skipped:
                    found[file] = _file_digest(file)
        return {
            str(file.relative_to(folder) if file.is_relative_to(folder) else file): digest
            for file, digest in sorted(found.items())
        }

    def _logged_open(self, file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
        opened = self._open(file, mode, *arguments, **options)
        self._note(file, writes=not set(mode).isdisjoint("wax+"))
        return opened

    def _logged_os_open(self, path: Any, flags: int, *arguments: Any, **options: Any) -> int:
        descriptor = self._os_open(path, flags, *arguments, **options)
        self._note(path, writes=bool(flags & (os.O_WRONLY | os.O_RDWR)))
        return descriptor

    def _note(self, file: Any, writes: bool) -> None:
        if isinstance(file, str | bytes | os.PathLike):
            (self._written if writes else self._read).add(os.fsdecode(file))


def reads_changed(result: Path, folder: Path) -> bool:
    """Whether a file that a stored result's plugins read has changed. `folder` is the scenario's."""
    if not (result / READS_FILE).exists():
        return False
    try:
        reads: Mapping[str, str] = json.loads((result / READS_FILE).read_bytes())
        return any(_file_digest(folder / path) != digest for path, digest in reads.items())
    except (OSError, ValueError, AttributeError):
        return True


def _named_files(plugin: Plugin[Any], folder: Path) -> Iterator[Path]:
    """The files that text in the plugin's parameters or source names.

    A library written in C, such as onnxruntime, opens them without Python's `open`.
    """
    nodes = (node for source in plugin.sources.values() for node in _syntax_nodes(source))
    values: list[object] = [node.value for node in nodes if isinstance(node, ast.Constant)]
    values += [value for _, value in _nested_values(dict(plugin.parameters))]
    module_file = getattr(sys.modules.get(plugin.cls.__module__), "__file__", None)
    home = Path(module_file).parent if module_file else folder
    for text in {value for value in values if isinstance(value, str)}:
        for place in {home, folder, Path.cwd()}:
            if os.path.isfile(place / text):
                with suppress(OSError):
                    yield from _with_external_data(place / text).values()


def _is_users_file(file: Path) -> bool:
    installed = not _INSTALL_FOLDERS.isdisjoint(file.parts)
    if any(part.endswith(_GENERATED) for part in file.parts):
        return False
    if file.suffix in all_suffixes() and (installed or file in _abrlab_files()):
        return False
    standard = [] if installed else [Path(ast.__file__).parent]
    system = (Path("/proc"), Path("/sys"), Path("/dev"), cache_root().absolute(), *standard)
    return file.is_file() and not any(map(file.is_relative_to, system))
