"""The limits on a movement rule: rates are not negative, and fractions and chances are at most 1."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.densities import PerSpecies
from .._model.local import Map
from .._model.model import Model
from .._model.movement import FAST
from .._results.codes import Cause, first_failure, passed_on
from .._results.status import Status
from .._types import Checked, Code, State, Time
from .equations import over_patches, stacked


def limited_values(model: Model, x: State, t: Time) -> dict[str, PerSpecies]:
    """The movement rule's rates and chances in every patch, by kind and then by species."""
    return over_all_links(model, over_patches(model, lambda p, x: model._patch.limited(x, p, t), x))


def over_all_links(model: Model, values: dict[str, PerSpecies]) -> dict[str, PerSpecies]:
    """On a `laplacian`, a map's emigration is for each link; it is their sum that has a limit."""
    if not isinstance(model.local, Map) or "emigration" not in values:
        return values
    sums = [space._departures() for space in model._spaces]
    if all(own is None for own in sums):
        return values
    factors = [jnp.ones(model.patches) if own is None else own for own in sums]
    leaving = [v * factors[min(i, len(factors) - 1)] for i, v in enumerate(values["emigration"])]
    return values | {"emigration": leaving}


def _is_fraction(model: Model, kind: str) -> bool:
    return kind.startswith("chance") or isinstance(model.local, Map)


def _beyond_limits(model: Model, kind: str, values: Checked) -> Checked:
    slack = 8 * float(jnp.finfo(model.dtype).eps)
    if kind == FAST:
        return values > -128 * slack
    return (values < -slack) | (values > (1 + slack if _is_fraction(model, kind) else np.inf))


def space_failures(model: Model) -> list[Cause]:
    """What may be wrong with the spaces at their present parameters."""
    statuses = () if model.movement is None else (space._status() for space in model._spaces)
    return [passed_on(status) for status in statuses if status is not None]


def limits_status(model: Model, x: State, t: Time) -> Code:
    """Whether the movement rule is beyond its limits in any patch, or a space is, as a status."""
    return first_failure(
        *space_failures(model),
        *(
            (
                _beyond_limits(model, kind, stacked(values)).any(),
                Status.NOT_ATTRACTING if kind == FAST else Status.BAD_RATE,
            )
            for kind, values in limited_values(model, lax.stop_gradient(x), t).items()
        ),
    )


def refuse_beyond_limits(model: Model, kind: str, species: str, given: Array, name: str) -> None:
    """Raise if one species' values are beyond their limits at the state that is called `name`."""
    values = np.asarray(given)
    wrong = np.asarray(_beyond_limits(model, kind, values))
    if not wrong.any():
        return
    if kind == FAST:
        raise ValueError(f"{name}: {Status.NOT_ATTRACTING.advice}")
    rate = not _is_fraction(model, kind)
    what = kind if kind != "emigration" else "emigration " + ("rate" if rate else "fraction")
    where = name if np.ptp(values) == 0 else f"{name} in patch {np.flatnonzero(wrong)[0]}"
    on_links = not rate and any(space._departures() is not None for space in model._spaces)
    raise ValueError(
        f"movement: the {what} of {species!r} is {values[wrong].flat[0]:g} at {where}, but "
        f"{'it cannot be negative' if rate else 'it must lie between 0 and 1'}. "
        + "On a laplacian it is Emigration's value times the sum of the patch's weights. "
        * on_links
        + "Check the movement rule and its parameters."
    )
