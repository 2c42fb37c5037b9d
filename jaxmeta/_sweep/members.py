"""The members of a sweep: a grid of axes, a table of points, or both."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol, cast

import numpy as np
from jax import Array

from .._model.model import Model, checked_model
from .._model.parameters import PerPatch
from .._results import checks
from .._results.messages import unknown
from .._system.base import System
from .._system.choice import system_of
from .._types import Numbers

POINT = "point"
# A function of a model and of any swept arguments. What it returns is checked once it has.
Analysis = Callable[..., object]


class Table(Protocol):
    """A dict of columns, or a DataFrame."""

    def items(self) -> Iterable[tuple[str, Numbers]]: ...


@dataclasses.dataclass(frozen=True)
class Column:
    """The values that one name takes along one dimension."""

    name: str
    dim: str
    values: np.ndarray
    # True if the analysis takes it as an argument; False if it changes the model.
    argument: bool


@dataclasses.dataclass(frozen=True)
class Members:
    """All members, numbered in C order. None is listed until it is needed."""

    columns: tuple[Column, ...]

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension."""
        return {column.dim: len(column.values) for column in self.columns}

    @property
    def count(self) -> int:
        """The number of members."""
        return math.prod(self.sizes.values())

    def take(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Each column's values for these members."""
        places = {}
        for dim, size in reversed(self.sizes.items()):
            numbers, places[dim] = np.divmod(numbers, size)
        return [column.values[places[column.dim]] for column in self.columns]

    def apply(self, analysis: Analysis, model: Model, values: Sequence[Array]) -> object:
        """Run the analysis on the one member that has these values."""
        arguments, params, model = {}, {}, self._with_room(model)
        for column, value in zip(self.columns, values, strict=True):
            if column.argument:
                arguments[column.name] = value
            elif column.name == "patches":
                most = int(column.values.max())
                system = system_of(model)
                model = system.with_spaces([s._padded(most, value) for s in system.spaces]).model
            else:
                params[column.name] = _as_parameter(model, column.name, value)
        return analysis(model.with_params(**params), **arguments)

    def _with_room(self, model: Model) -> Model:
        """The model on spaces that suit the whole range of their swept numbers."""
        system = system_of(model)
        ranges: list[dict[str, tuple[float, float]]] = [{} for _ in system.spaces]
        for column in self.columns:
            for index, own in () if column.argument else system.named_numbers.get(column.name, ()):
                ranges[index][own] = column.values.min(), column.values.max()
        spaces = [
            space._for_all(
                [dict(zip(own, v, strict=True)) for v in itertools.product(*own.values())]
            )
            if own
            else space
            for space, own in zip(system.spaces, ranges, strict=True)
        ]
        return system.with_spaces(spaces).model if any(ranges) else model


def _as_parameter(model: Model, name: str, value: Array) -> Array | PerPatch:
    own = model.params.get(name)
    return PerPatch(value) if isinstance(own, PerPatch) and value.ndim == own.values.ndim else value


def members_of(
    analysis: Analysis, model: Model, over: Mapping[str, Numbers] | None, points: Table | None
) -> Members:
    """Check a sweep's axes against the model and the analysis."""
    if not callable(analysis):
        raise TypeError(
            f"analysis must be a function of a model, such as lambda m: jm.stability(m); "
            f"got {type(analysis).__name__}."
        )
    checked_model(model)
    if over is not None and not isinstance(over, Mapping):
        raise TypeError(
            f"over must be a dict of axes, got {type(over).__name__}. Pass a table as points=."
        )
    if points is not None and not hasattr(points, "items"):
        raise TypeError(
            f"points must be a dict of columns or a DataFrame, got {type(points).__name__}."
        )
    given = [(name, POINT, v) for name, v in (() if points is None else points.items())]
    given += [(name, name, values) for name, values in (over or {}).items()]
    names = [name for name, _, _ in given]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is in both over and points; keep it in one.")
    columns = tuple(_column(analysis, model, *one) for one in given)
    lengths = {c.name: len(c.values) for c in columns if c.dim == POINT}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"points: the columns must be equally long, got lengths {lengths}.")
    return Members(columns)


def _column(analysis: Analysis, model: Model, name: str, dim: str, given: Numbers) -> Column:
    label = f"{'points' if dim == POINT else 'over'}[{name!r}]"
    values = cast(np.ndarray, checks.floats(label, given))
    if values.ndim == 0 or len(values) == 0:
        raise ValueError(
            f"{label} must list at least one value, got {given!r}. "
            "To fix a parameter, use model.with_params."
        )
    extra = list(inspect.signature(analysis).parameters.values())[1:]
    arguments = {p.name: p for p in extra if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    system = system_of(model)
    in_model = name == "patches" or name in system.named_numbers
    if name in arguments and (not in_model or arguments[name].default is inspect.Parameter.empty):
        if in_model:
            raise ValueError(
                f"{name!r} is both an argument of the analysis and part of the model; rename the "
                "argument. A swept parameter reaches the analysis inside the model."
            )
        whole = np.issubdtype(np.asarray(given).dtype, np.integer)
        return Column(name, dim, np.asarray(given) if whole else values, True)
    if not in_model:
        raise ValueError(unknown("axis", name, [*system.parameter_names, "patches", *arguments]))
    if name == "patches":
        return Column(name, dim, _counts(system, label, values), False)
    own = system.value_of(name)
    shapes = (
        [np.shape(own)]
        if not isinstance(own, PerPatch)
        else [own.values.shape[1:], own.values.shape]
    )
    if values.shape[1:] not in shapes:
        raise ValueError(
            f"{label} has shape {values.shape}, but each value of {name!r} has shape {shapes[-1]}; "
            "list the values along the first axis."
        )
    if name not in model.params:
        for extreme in (values.min(0), values.max(0)):
            model.with_params(**{name: extreme})
    return Column(name, dim, values, False)


def _counts(system: System, label: str, values: np.ndarray) -> np.ndarray:
    wrong = (values < 1) | (values % 1 != 0)
    if values.ndim > 1 or wrong.any():
        got = f"shape {values.shape}" if values.ndim > 1 else checks.first(values, wrong)
        raise ValueError(f"{label} must list whole numbers of at least 1, got {got}.")
    if system.varying:
        raise ValueError(
            f'"patches" cannot be swept while {", ".join(system.varying)} is per_patch; '
            "loop over the counts."
        )
    for space in system.spaces:
        space._check_counts(values)
    return values.astype(np.int32)
