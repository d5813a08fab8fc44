"""What a result depends on beyond the files that its scenario names: code, and files that plugins open.

Code is known before a run, so it is part of the run's fingerprint. The files that a plugin opens are known
only afterwards, so they are listed beside the result and checked before that result is used again.
"""

import ast
import hashlib
import json
import os
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import all_suffixes
from importlib.metadata import version
from importlib.util import find_spec, source_from_cache
from pathlib import Path
from typing import Any

import abrlab
from abrlab.cache import cache_root
from abrlab.controller.plugins import Plugin
from abrlab.storage import fingerprint
from abrlab.testbed.sweep.inputs import file_digest, nested_values, with_external_data

READS_FILE = "reads.json"
_PACKAGES = ("abrlab", "abrlab.media", "abrlab.controller", "abrlab.server", "abrlab.testbed")
_LIBRARIES = ("numba", "numpy", "scipy")
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


def abrlab_digest() -> str:
    """A fingerprint of abrlab's version and source code, which can change while the version stays."""
    return fingerprint(abrlab.__version__, _loaded_source())


@cache
def _loaded_source() -> list[str]:
    return sorted(map(file_digest, _abrlab_files()))


@cache
def _abrlab_files() -> set[Path]:
    return {file for package in _PACKAGES for file in _module_files(package)}


def code_digest(plugins: Collection[Plugin[Any]]) -> str:
    """A fingerprint of abrlab, its numerical libraries, the plugins, and all that the plugins import."""
    sources = {source for plugin in plugins for source in plugin.sources.values()}
    modules = {name for source in sources for name in _imported_names(source)}
    modules |= {cls.__module__.partition(".")[0] for plugin in plugins for cls in plugin.cls.__mro__}
    digests = {hashlib.sha256(source).hexdigest() for source in sources}
    seen = {"abrlab", *_LIBRARIES, *sys.stdlib_module_names}
    while new := modules - seen:
        seen |= new
        for file in (file for name in new for file in _module_files(name)):
            digests.add(file_digest(file))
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
    """Finds the files that users' plugins read in this process, through Python's audit events."""

    def __init__(self) -> None:
        self._read: set[str] = set()
        self._written: set[str] = set()
        self._earlier: dict[str, dict[Path, str]] = defaultdict(dict)
        """By set of plugins. An installed plugin may read a file once and keep it for later runs."""
        sys.addaudithook(self._hear)

    def begin_run(self) -> None:
        self._read.clear()
        self._written.clear()

    def reads(self, plugins: Iterable[Plugin[Any]], folder: Path, known: Iterable[Path]) -> dict[str, str]:
        """The digest of each file read since `begin_run`, other than the `known` ones.

        Paths within the scenario's `folder` are relative to it, so that the project can move.
        """
        own = [plugin for plugin in plugins if plugin.sources]
        if not own:
            return {}
        files = {_source_of(os.path.abspath(path)) for path in tuple(self._read)}
        files |= {file for plugin in own for file in _named_files(plugin, folder)}
        written = {Path(path).resolve() for path in tuple(self._written)}
        skipped = written | {file.resolve() for file in known}
        found = self._earlier[fingerprint([plugin.name for plugin in own])]
        for file in files:
            with suppress(OSError):
                if _is_users_file(file) and file.resolve() not in skipped:
                    found[file] = file_digest(file)
        return {
            str(file.relative_to(folder) if file.is_relative_to(folder) else file): digest
            for file, digest in sorted(found.items())
        }

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and not isinstance(arguments[0], int):
            writes = arguments[2] & (os.O_WRONLY | os.O_RDWR)
            (self._written if writes else self._read).add(os.fsdecode(arguments[0]))


def reads_changed(result: Path, folder: Path) -> bool:
    """Whether a file that a stored result's plugins read has changed. `folder` is the scenario's."""
    if not (result / READS_FILE).exists():
        return False
    try:
        reads: Mapping[str, str] = json.loads((result / READS_FILE).read_bytes())
        return any(file_digest(folder / path) != digest for path, digest in reads.items())
    except (OSError, ValueError, AttributeError):
        return True


def _named_files(plugin: Plugin[Any], folder: Path) -> Iterator[Path]:
    """The files that text in the plugin's parameters or source names.

    A library written in C, such as onnxruntime, opens them without an audit event.
    """
    nodes = (node for source in plugin.sources.values() for node in _syntax_nodes(source))
    values: list[object] = [node.value for node in nodes if isinstance(node, ast.Constant)]
    values += [value for _, value in nested_values(dict(plugin.parameters))]
    module_file = getattr(sys.modules.get(plugin.cls.__module__), "__file__", None)
    home = Path(module_file).parent if module_file else folder
    for text in {value for value in values if isinstance(value, str)}:
        for place in {home, folder, Path.cwd()}:
            if os.path.isfile(place / text):
                with suppress(OSError):
                    yield from with_external_data(place / text).values()


def _source_of(path: str) -> Path:
    """Importing a module may open only its cached bytecode."""
    try:
        return Path(source_from_cache(path))
    except ValueError:
        return Path(path)


def _is_users_file(file: Path) -> bool:
    installed = not _INSTALL_FOLDERS.isdisjoint(file.parts)
    if any(part.endswith((".dist-info", ".egg-info")) for part in file.parts):
        return False
    if file.suffix in all_suffixes() and (installed or file in _abrlab_files()):
        return False
    standard = [] if installed else [Path(ast.__file__).parent]
    system = (Path("/proc"), Path("/sys"), Path("/dev"), cache_root().absolute(), *standard)
    return file.is_file() and not any(map(file.is_relative_to, system))
