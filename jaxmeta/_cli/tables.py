"""Checks on the tables of a study file."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._results import checks
from .._results.messages import one_of


def table(
    where: str, value: Any, known: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """A table that has its required keys, and no unknown one."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{where} must be a table of keys and values, got {value!r}.")
    if known is not None:
        known = list(known)
        for key in value:
            one_of(f"key in {where}", key, known)
    for key in required:
        if key not in value:
            raise ValueError(f"{where} lacks the key {key!r}; add it.")
    return dict(value)


def text(where: str, value: Any) -> str:
    """A value in quotes."""
    if not isinstance(value, str):
        raise ValueError(f"{where} must be text in quotes, got {value!r}.")
    return value


def build(where: str, value: Any, kinds: Mapping[str, Callable[..., Any]], *given: Any) -> Any:
    """Call the function that a table's `kind` names; its other keys are the arguments."""
    keys = table(where, value)
    if "kind" not in keys:
        table(
            where,
            value,
            {"kind", *(n for f in kinds.values() for n in inspect.signature(f).parameters)},
            ["kind"],
        )
    one_of(f"kind in {where}", keys["kind"], kinds)
    function = kinds[keys.pop("kind")]
    arguments = list(inspect.signature(function).parameters.values())[len(given) :]
    table(
        where,
        keys,
        [a.name for a in arguments],
        [a.name for a in arguments if a.default is a.empty],
    )
    return function(*given, **keys)


def values(where: str, value: Any) -> Any:
    """A list, or a range written as {from, to, count, spacing} or, for whole numbers, {from, to}."""
    if not isinstance(value, Mapping):
        return value
    keys = table(where, value, ("from", "to", "count", "spacing"), ("from", "to"))
    low, high = (checks.number(f"{where}.{key}", keys[key]) for key in ("from", "to"))
    if keys.keys() == {"from", "to"} and all(isinstance(v, int) for v in keys.values()):
        return np.arange(keys["from"], keys["to"] + 1)
    table(where, keys, required=["count"])
    spacing = keys.get("spacing", "linear")
    one_of(f"spacing in {where}", spacing, ("linear", "log"))
    if spacing == "log" and low * high <= 0:
        raise ValueError(
            f"{where}: log spacing cannot reach or cross 0, but runs from {low} to {high}."
        )
    spread = np.geomspace if spacing == "log" else np.linspace
    return spread(low, high, checks.whole(f"{where}.count", keys["count"]))
