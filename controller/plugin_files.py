"""A user's plugin file, and the modules beside it that it imports.

Each folder of plugins is loaded as a private package, and `import helper` in one of its files means that
package's `helper`. So `sys.path` is left alone, two folders may each have a `helper.py`, and a user's
`random.py` shadows nothing.
"""

import ast
import builtins
import hashlib
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from importlib import import_module, invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

_PREFIX = "abrlab_plugin_"
_MAX_PARSED_BYTES = 1_000_000


def load_file(path: Path) -> ModuleType:
    """The file as a module. If any module of its folder has been edited, all are loaded again."""
    path = path.resolve()
    package = _PREFIX + hashlib.sha256(bytes(path.parent)).hexdigest()[:16]
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    loaders = [getattr(sys.modules[name], "__loader__", None) for name in _modules_of(package)]
    if any(isinstance(loader, _Loader) and loader.is_stale() for loader in loaders):
        forget_files(package)
    if package not in sys.modules:
        invalidate_caches()
        sys.modules[package] = ModuleType(package)
        sys.modules[package].__path__ = [str(path.parent)]
    name = f"{package}.{path.stem.replace('.', '-')}"
    if name not in sys.modules:
        loader = _Loader(name, str(path))
        spec = spec_from_file_location(name, path, loader=loader, submodule_search_locations=None)
        assert spec
        sys.modules[name] = module_from_spec(spec)
        try:
            loader.exec_module(sys.modules[name])
        except BaseException:
            forget_files(package)
            raise
    return sys.modules[name]


def forget_files(package: str = _PREFIX) -> None:
    """Unload users' files, so that no state in them passes from one run to the next."""
    for name in _modules_of(package):
        del sys.modules[name]
    _is_beside.cache_clear()


def seed_global_generators(seed: int) -> None:
    """Seed `random` and `numpy.random`, so that a plugin that draws from them gives repeatable results."""
    import numpy as np

    random.seed(seed)
    np.random.seed(divmod(seed % 2**64, 2**32))


def source_files(path: Path) -> dict[str, Path]:
    """The file and all that it imports from its own folder, directly or not, by relative path.

    They are found by reading the code, so an import that runs only in mid-run counts too.
    """
    folder, files = path.resolve().parent, [path.resolve()]
    if (
        folder == Path(ast.__file__).resolve().parent
    ):  # A class made by calling `type` names `abc` as its module.
        return {}
    if folder.name in ("site-packages", "dist-packages"):  # Its neighbours here belong to other packages.
        return {files[0].name: files[0]}
    for file in files:
        for module in _imported(file, folder):
            for candidate in (module.parent / f"{module.name}.py", module / "__init__.py"):
                if candidate not in files and candidate.is_relative_to(folder) and candidate.is_file():
                    files.append(candidate)
    return {file.relative_to(folder).as_posix(): file for file in files}


def classes_in(folder: Path, base: str) -> dict[str, str]:
    """The subclasses of `abrlab.<base>` in the folder's files, as `file.py:Class`, with their docstrings.

    The files are only parsed, so none of their code runs.
    """
    found = {}
    for file in sorted(folder.glob("[!.]*.py")):
        with suppress(OSError, SyntaxError, ValueError, RecursionError, MemoryError):
            if file.is_file() and file.stat().st_size <= _MAX_PARSED_BYTES:
                for node in _subclasses(ast.parse(file.read_bytes()), base):
                    found[f"{file.name}:{node.name}"] = ast.get_docstring(node) or ""
    return found


def _subclasses(module: ast.Module, base: str) -> Iterator[ast.ClassDef]:
    names = set()
    for node in module.body:
        if isinstance(node, ast.Import):
            names |= {f"{one.asname or one.name}.{base}" for one in node.names if one.name == "abrlab"}
        elif isinstance(node, ast.ImportFrom) and (node.module or "").partition(".")[0] == "abrlab":
            names |= {one.asname or base for one in node.names if one.name in (base, "*")}
        elif isinstance(node, ast.ClassDef) and names & set(map(ast.unparse, node.bases)):
            names.add(node.name)
            if not node.name.startswith("_"):
                yield node


def _imported(file: Path, folder: Path) -> Iterator[Path]:
    """Where each module that the file imports would be, if it were the user's own."""
    with suppress(OSError, SyntaxError, ValueError, IndexError):  # Loading it will say what is wrong.
        for level, parts in _imports(file.read_bytes()):
            # The folder may be a package that names itself, as in `from my_package import helper`.
            for place in [file.parents[level - 1]] if level else [folder, folder.parent]:
                yield from (place.joinpath(*parts[: depth + 1]) for depth in range(len(parts)))


@lru_cache(maxsize=256)
def _imports(source: bytes) -> list[tuple[int, list[str]]]:
    """Each name that the code imports: its leading dots, and its parts."""
    return [
        (
            getattr(node, "level", 0),
            f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split("."),
        )
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]


def _modules_of(package: str) -> list[str]:
    return [name for name in list(sys.modules) if name.startswith(package)]


class _Loader(SourceFileLoader):
    """It keeps no bytecode, which would miss an edit made within the same second."""

    source = b""

    def exec_module(self, module: ModuleType) -> None:
        self.source = Path(self.path).read_bytes()
        own_import = partial(_import, self.name.partition(".")[0])
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": own_import}
        exec(compile(self.source, self.path, "exec"), vars(module))

    def is_stale(self) -> bool:
        return not Path(self.path).is_file() or Path(self.path).read_bytes() != self.source


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(_PREFIX) else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


def _import(
    package: str, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
) -> ModuleType:
    """The `__import__` that a user's modules get. It also finds the modules in their folder."""
    top = name.partition(".")[0]
    if level or top in sys.modules or not _is_beside(package, top):
        return __import__(name, globals, locals, fromlist, level)
    module = __import__(f"{package}.{name}", globals, locals, fromlist)
    return module if fromlist else import_module(f"{package}.{top}")


@cache
def _is_beside(package: str, name: str) -> bool:
    """Whether the folder has this module. An installed one comes first, so `onnx.py` can import onnx."""
    own = PathFinder.find_spec(name, sys.modules[package].__path__) if package in sys.modules else None
    if own is None:
        return False
    installed = find_spec(name)
    return (
        installed is None
        or installed.origin is None
        or Path(installed.origin).resolve() == Path(own.origin or "")
    )
