"""The [[model.pulses]] tables of a study file: harvests and stocking."""

import dataclasses
from collections.abc import Mapping

from .. import Densities, Model, Parameters, Pulse
from .._results import checks
from .._results.messages import one_of
from .._types import Scalar
from . import tables

_WHERE = "[[model.pulses]]"
# By species, a number or a parameter's name.
_Amounts = tuple[tuple[str, float | str], ...]


@dataclasses.dataclass(frozen=True)
class _Change:
    """A fraction of each species is removed, and then a density is added."""

    remove: _Amounts
    add: _Amounts

    def __call__(self, x: Densities, p: Parameters) -> dict[str, Scalar]:
        after = dict(zip(x._fields, x, strict=True))
        for species, share in self.remove:
            after[species] *= 1 - (p[share] if isinstance(share, str) else share)
        for species, amount in self.add:
            after[species] += p[amount] if isinstance(amount, str) else amount
        return after


def with_pulses(model: Model, given: object, params: Mapping[str, object]) -> Model:
    """The model with a study's pulses. `params` may hold new parameters that only they read."""
    pulses, names = [], set[str]()
    for table in given if isinstance(given, list) else [given]:
        keys = tables.table(_WHERE, table, ("times", "every", "first", "remove", "add"))
        change = _Change(*(_amounts(model, key, keys.pop(key, {})) for key in ("remove", "add")))
        if not change.remove and not change.add:
            raise ValueError(
                f"{_WHERE} changes nothing; give it remove = {{ {model.species[0]} = 0.3 }}, or add."
            )
        pulses.append(Pulse(change, **keys))
        times = keys.get("times", [])
        named = [
            *keys.values(),
            *(times if isinstance(times, list) else []),
            *(v for _, v in change.remove + change.add),
        ]
        names |= {name for name in named if isinstance(name, str)}
    return model.with_pulses(pulses, **{name: params[name] for name in sorted(names & set(params))})  # type: ignore[arg-type]


def _amounts(model: Model, key: str, given: object) -> _Amounts:
    found = []
    for species, value in tables.table(f"{key} in {_WHERE}", given).items():
        one_of(f"species in {key}", species, model.species)
        limits = (0, 1) if key == "remove" else ()
        found.append(
            (
                species,
                value
                if isinstance(value, str)
                else float(checks.number(f"{key}.{species}", value, *limits)),
            )
        )
    return tuple(found)
