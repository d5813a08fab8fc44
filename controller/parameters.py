"""A plugin's parameters: the arguments of its `__init__`, checked against their annotations.

pydantic does the checking. It is slow to import, so it is loaded only when there is a value to check.
"""

import inspect
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_origin, get_type_hints

from abrlab.errors import InputError, quote, suggest

if TYPE_CHECKING:
    from pydantic import BaseModel
    from pydantic.fields import FieldInfo


@dataclass(frozen=True)
class Parameter:
    """Describes a plugin's parameter: `Annotated[float, Parameter("What it does.", gt=0, search=(1, 9))]`.

    `gt`, `ge`, `lt` and `le` bound the values that are accepted, as in pydantic's `Field`.
    """

    description: str | None = None
    _: KW_ONLY
    gt: float | None = None
    ge: float | None = None
    lt: float | None = None
    le: float | None = None
    search: tuple[float, float] | None = None
    """The lowest and the highest value to try when the plugin is tuned."""


def describe_parameters(owner: str, cls: type) -> dict[str, "FieldInfo"]:
    """Each parameter's type, default and description."""
    return dict(_model(owner, cls).model_fields)


def search_ranges(owner: str, cls: type) -> dict[str, tuple[float, float]]:
    """The ranges that the parameters declare. Both ends have the parameter's type, `int` or `float`."""
    ranges = {}
    for name, field in describe_parameters(owner, cls).items():
        for declared in field.metadata:
            if isinstance(declared, Parameter) and declared.search is not None:
                ranges[name] = _checked_range(
                    f"{owner}: the search range of {name}", cls, name, declared.search
                )
    return ranges


def check_parameters(owner: str, cls: type, given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """`given`, converted to the annotated types, with paths taken from `folder`."""
    if not given and all(argument.default is not argument.empty for argument in _arguments(cls)):
        return {}
    from pydantic import ValidationError

    model = _model(owner, cls)
    for name in given:
        if name not in model.model_fields:
            hint = suggest(name, model.model_fields) if model.model_fields else "it takes none"
            raise InputError(f"{owner} has no parameter {name!r}; {hint}")
    try:
        checked = model.model_validate(given)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        if problem["type"] == "missing":
            raise InputError(f"{owner} needs the parameter {name!r}") from None
        raise InputError(f"{owner}: {name} = {quote(given[name])}: {problem['msg'].lower()}") from None
    values = {name: getattr(checked, name) for name in given}
    return {name: folder / value if isinstance(value, Path) else value for name, value in values.items()}


def _checked_range(what: str, cls: type, name: str, search: tuple[float, float]) -> tuple[float, float]:
    from pydantic import TypeAdapter

    try:
        low, high = map(TypeAdapter(_annotations(cls)[name]).validate_python, search)
        if isinstance(low, int | float) and low < high:
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{what} is {quote(search)}; give two numbers that the parameter accepts, the lower first"
    )


def _arguments(cls: type) -> list[inspect.Parameter]:
    arguments = inspect.signature(cls).parameters.values()
    return [one for one in arguments if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]


def _annotations(cls: type) -> dict[str, Any]:
    """Those of `__init__`, with a `Field` added for each `Parameter`."""
    from pydantic import Field

    hints = get_type_hints(cls.__init__, include_extras=True)  # type: ignore[misc]
    for name, hint in hints.items():
        for declared in hint.__metadata__ if get_origin(hint) is Annotated else ():
            if isinstance(declared, Parameter):
                options = {key: value for key, value in vars(declared).items() if value is not None}
                options.pop("search", None)
                hints[name] = Annotated[hints[name], Field(**options)]
    return hints


def _model(owner: str, cls: type) -> type["BaseModel"]:
    try:
        return _model_of(cls)
    except Exception as error:
        raise InputError(f"{owner}: the annotations of its __init__ cannot be read: {error}") from error


@lru_cache(maxsize=256)
def _model_of(cls: type) -> type["BaseModel"]:
    from pydantic import ConfigDict, create_model

    hints = _annotations(cls)
    fields: dict[str, Any] = {
        one.name: (hints.get(one.name, Any), ... if one.default is one.empty else one.default)
        for one in _arguments(cls)
    }
    config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False, protected_namespaces=())
    return create_model(cls.__name__, __config__=config, **fields)
