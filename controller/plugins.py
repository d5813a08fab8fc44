"""Finding and loading plugins: by built-in name, by entry point, as `file.py:Class`, or as a class."""

import inspect
import linecache
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any, Generic, TypeVar

from abrlab.controller.contract import Link, Policy, Scheduler
from abrlab.controller.parameters import check_parameters
from abrlab.controller.plugin_files import load_file, source_files
from abrlab.controller.qoe import Qoe
from abrlab.errors import AbrlabError, InputError, RunError, suggest

Made = TypeVar("Made")

FAULTS = (Exception, SystemExit)
"""The exceptions that count as a plugin's failure. `sys.exit` does, and Ctrl-C does not."""


@dataclass(frozen=True, eq=False)
class Kind(Generic[Made]):
    """A kind of plugin, such as policies."""

    noun: str
    base: type[Made]
    entry_point_group: str
    built_in: Mapping[str, str]


def _built_in(places: Mapping[str, str]) -> dict[str, str]:
    return {name: f"abrlab.controller.{place}" for name, place in places.items()}


_POLICIES = {
    "planner": "policies.planner:Planner",
    "threshold": "slot_model.paper_plugins:Threshold",
    "index": "slot_model.paper_plugins:Index",
    "fixed": "policies.simple:Fixed",
    "random": "policies.simple:Random",
    "rate": "policies.rate:Rate",
    "buffer": "policies.simple:Buffer",
    "bola": "policies.bola:Bola",
    "dynamic": "policies.bola:Dynamic",
    "robust-mpc": "policies.robust_mpc:RobustMpc",
    "festive": "policies.festive:Festive",
    "panda": "policies.panda:Panda",
    "nova": "joint.nova:NovaPolicy",
    "avis": "joint.avis:AvisPolicy",
    "onnx": "policies.onnx:Onnx",
}
_SCHEDULERS = {
    "round-robin": "schedulers.baselines:RoundRobin",
    "fifo": "schedulers.baselines:Fifo",
    "airtime-fair": "schedulers.baselines:AirtimeFair",
    "shortest-queue": "schedulers.baselines:ShortestQueue",
    "proportional-fair": "schedulers.baselines:ProportionalFair",
    "lookahead": "slot_model.paper_plugins:Lookahead",
    "whittle": "slot_model.paper_plugins:Whittle",
    "priced-index": "schedulers.priced_index:PricedIndex",
    "nova": "joint.nova:NovaScheduler",
    "avis": "joint.avis:AvisScheduler",
    "minerva": "joint.minerva:Minerva",
}
_QOE_MODELS = {
    "lin": "qoe:Linear",
    "log": "qoe:Logarithmic",
    "vmaf": "qoe:Vmaf",
    "comyco": "qoe:Comyco",
    "hd": "qoe:HighDefinition",
}

POLICIES = Kind("policy", Policy, "abrlab.policies", _built_in(_POLICIES))  # type: ignore[type-abstract]
SCHEDULERS = Kind("scheduler", Scheduler, "abrlab.schedulers", _built_in(_SCHEDULERS))  # type: ignore[type-abstract]
LINKS = Kind("link", Link, "abrlab.links", {})  # type: ignore[type-abstract]
QOE_MODELS = Kind("QoE model", Qoe, "abrlab.qoe", _built_in(_QOE_MODELS))  # type: ignore[type-abstract]

_given_classes: dict[str, type] = {}
"""Plugins that were given as classes, by the name that stands for each in a scenario."""


class PluginError(RunError):
    """A plugin raised, or broke the contract."""


@dataclass(frozen=True, eq=False)
class Plugin(Generic[Made]):
    """A plugin's class with checked parameters, ready to be made."""

    kind: Kind[Made]
    name: str
    cls: type[Made]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    sources: Mapping[str, bytes] = field(default_factory=dict)
    """By file name, as they were at load time: its own file, then the user's modules that it imports."""

    def make(self) -> Made:
        with self.answering():
            return self.cls(**self.parameters)

    @contextmanager
    def answering(self) -> Iterator[None]:
        """Reports an exception as this plugin's failure. In the slot loop, a plain `try` is quicker."""
        try:
            yield
        except FAULTS as error:
            raise self.failure(error) from error

    def failure(self, cause: BaseException | str) -> AbrlabError:
        """The error that stops the run, with this plugin's name and the cause."""
        if isinstance(cause, AbrlabError):
            error = cause
        elif isinstance(cause, str):
            error = PluginError(f"{self.kind.noun} {self.name!r} {cause}")
        else:
            lines = _frames_from(_file_of(self.cls), cause)
            error = PluginError(
                f"{self.kind.noun} {self.name!r} raised {type(cause).__name__}: {cause}{lines}"
            )
        error.plugin_id = error.plugin_id or id(self)
        return error


@contextmanager
def exit_is_failure() -> Iterator[None]:
    """Reports a coordinator's `sys.exit` as a failure. A coordinator belongs to no single `Plugin`."""
    try:
        yield
    except SystemExit as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise PluginError(
            f"a plugin raised SystemExit: {error} ({place.filename}, line {place.lineno})"
        ) from error


def load_plugin(
    kind: Kind[Made], name: str, parameters: Mapping[str, Any] | None = None, folder: Path = Path()
) -> Plugin[Made]:
    """Find a plugin and check its parameters. Its file and its `Path` parameters are relative to `folder`."""
    if name not in (known := plugin_names(kind)) and name.lower() in known:
        name = name.lower()
    cls = find_class(kind, name, folder)
    checked = check_parameters(f"{kind.noun} {name!r}", cls, parameters or {}, folder)
    file = named_file(name, folder) or _file_of(cls)
    files = source_files(file) if file and file.is_file() else {}
    sources = {name: path.read_bytes() for name, path in files.items()}
    return Plugin(kind, name, cls, checked, sources or (_notebook_source(cls) if is_class_name(name) else {}))


def name_of(cls: type) -> str:
    """The name by which a scenario holds a plugin that is given as a class."""
    target = f"{cls.__module__}:{cls.__qualname__}"
    built_in = (
        name for k in (POLICIES, SCHEDULERS, QOE_MODELS) for name, at in k.built_in.items() if at == target
    )
    return next(built_in, None) or _name_class(cls)


def named_file(name: str, folder: Path) -> Path | None:
    """The file in a name of the form `file.py:Class`."""
    file_name = name.rpartition(":")[0]
    return folder / Path(file_name).expanduser() if file_name.endswith(".py") else None


def find_class(kind: Kind[Made], name: str, folder: Path = Path()) -> type[Made]:
    if file := named_file(name, folder):
        cls = class_in_file(file, name.rpartition(":")[2], (kind.base,), kind.noun)
    elif is_class_name(name):
        cls = _class_named(name)
    elif name.endswith(".py"):
        raise InputError(f"name the class too, as in {name}:MyClass")
    else:
        cls = _class_by_name(kind, name)
    if not (isinstance(cls, type) and issubclass(cls, kind.base)):
        raise InputError(f"{kind.noun} {name!r} must be a subclass of abrlab.{kind.base.__name__}")
    if inspect.isabstract(cls):
        missing = ", ".join(sorted(cls.__abstractmethods__))  # type: ignore[attr-defined]
        raise InputError(f"{kind.noun} {name!r} must define {missing}()")
    return cls


def plugin_names(kind: Kind[Any]) -> list[str]:
    """The built-in names, then those of installed packages."""
    return list(dict.fromkeys([*kind.built_in, *sorted(_installed(kind))]))


@cache
def _installed(kind: Kind[Any]) -> dict[str, set[str]]:
    from importlib.metadata import entry_points  # slow to import

    targets: dict[str, set[str]] = {}
    for entry in entry_points(group=kind.entry_point_group):
        targets.setdefault(entry.name, set()).add(entry.value)
    return targets


def _class_by_name(kind: Kind[Any], name: str) -> object:
    targets = set(_installed(kind).get(name, ()))
    if name in kind.built_in:
        targets.add(kind.built_in[name])
    if not targets:
        if kind is POLICIES and name.lower() == "offline":
            raise InputError("policy 'offline' knows the future, so only `abrlab replay` can run it")
        raise InputError(f"there is no {kind.noun} {name!r}; {suggest(name, plugin_names(kind))}")
    if len(targets) > 1:
        raise InputError(f"{kind.noun} {name!r} is claimed by {' and '.join(sorted(targets))}; remove one")
    target = targets.pop()
    try:
        return resolve_name(target)
    except FAULTS as error:
        raise InputError(f"{kind.noun} {name!r} ({target}) cannot be loaded: {error!r}") from error


def class_in_file(path: Path, class_name: str, bases: tuple[type, ...], noun: str) -> object:
    module = _module_of(path)
    if not hasattr(module, class_name):
        found = [
            name
            for name, value in vars(module).items()
            if isinstance(value, type) and issubclass(value, bases) and value not in bases
        ]
        hint = suggest(class_name, found) if found else f"it defines no {noun}"
        raise InputError(f"{path} has no class {class_name!r}; {hint}")
    return getattr(module, class_name)


def _module_of(path: Path) -> ModuleType:
    try:
        path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from None
    try:
        return load_file(path)
    except FAULTS as error:
        lines = _frames_from(path.resolve(), error)
        raise InputError(f"{path} failed to load: {type(error).__name__}: {error}{lines}") from error


def _file_of(cls: type) -> Path | None:
    """Where a class that is not built in is defined."""
    module = None if cls.__module__.startswith("abrlab.") else sys.modules.get(cls.__module__)
    return Path(file) if (file := getattr(module, "__file__", None)) else None


def _frames_from(file: Path | None, error: BaseException) -> str:
    """The traceback from its first line in the plugin's own file."""
    frames = traceback.extract_tb(error.__traceback__)
    for depth, frame in enumerate(frames):
        if Path(frame.filename) == file:
            return "\nTraceback (most recent call last):\n" + "".join(traceback.format_list(frames[depth:]))
    return ""


def _name_class(cls: type) -> str:
    """Such as `<class Mine>`. A second class of that name, as a notebook can define, gets a number."""
    names = (f"<class {cls.__name__}{f' {number}' * (number > 1)}>" for number in count(1))
    return next(name for name in names if _given_classes.setdefault(name, cls) is cls)


def is_class_name(name: str) -> bool:
    return name.startswith("<class ")


def _class_named(name: str) -> type:
    if name not in _given_classes:
        raise InputError(
            f"{name} was given as a class, in another Python process; give the class again, or name it as "
            "file.py:Class (a stored run keeps any source that it could find under plugins/)"
        )
    return _given_classes[name]


def _notebook_source(cls: type) -> dict[str, bytes]:
    """The notebook cell that defined the class's methods, if Python remembers it."""
    files = (method.__code__.co_filename for method in vars(cls).values() if inspect.isfunction(method))
    text = next(filter(None, ("".join(linecache.getlines(file)) for file in files)), "")
    return {"cell.py": text.encode()} if f"class {cls.__name__}" in text else {}
