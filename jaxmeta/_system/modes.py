"""Spatial modes: the small matrix that governs each one near a flat state.

At a flat state a jump multiplies the state by a constant, and a mode by its eigenvalue. So one
patch is differentiated once, with an extra arrival added to each jump, and the chain rule gives
every mode's matrix exactly: complex modes, any number of jumps, and a space for each species.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.model import Model
from .._model.patch import Sent, advance_patch
from .._model.rules import Parameters
from .._model.states import without_padding
from .._numerics.newton import value_and_jacobian
from .._results import checks
from .._space.continuum import Continuum
from .._tracing.programs import needed_equations
from .equations import require_memoryless


def why_no_modes(model: Model) -> str:
    """What keeps the system from splitting into modes; empty if nothing does."""
    if model._varying:
        return f"{', '.join(model._varying)} differ{'s' * (len(model._varying) == 1)} by patch"
    if any(space._arriving is None for space in model._spaces):
        return "the space is not known to keep an even population even"
    if len({space._family for space in model._spaces}) > 1:
        return "the species' spaces do not share their modes"
    return ""


def require_modes(model: Model, analysis: str, instead: str) -> None:
    """Refuse an analysis that has no meaning without a flat state."""
    if reason := why_no_modes(model):
        raise ValueError(
            f"{analysis} needs a flat state with shared modes, but {reason}. {instead}"
        )


def _flat(model: Model, x: Array, t: Any, extra: Array | None) -> tuple[list[Array], list[Sent]]:
    require_memoryless(model)
    sent: list[Sent] = []

    def land(now: list[Sent]) -> list[Array]:
        landed = [s.amount * model._spaces[s.space]._arriving for s in now]
        if extra is not None:
            landed = [u + extra[len(sent) + j] for j, u in enumerate(landed)]
        sent.extend(now)
        return landed

    return advance_patch(model, list(x), Parameters(model.params), t, land), sent


def advance_flat(t: Any, x: Array, model: Model) -> Array:
    """dx/dt or the next state, (species,), while all patches are alike."""
    return jnp.stack(_flat(model, x, t, None)[0])


def mode_connectivity(model: Model) -> list[Array]:
    """Each space's eigenvalues, at the model's precision."""
    return [at_precision(model, space.connectivity()) for space in model._spaces]


def at_precision(model: Model, values: Any) -> Array:
    """Real or complex numbers as wide as the model's."""
    complex_type = "complex128" if model.dtype.itemsize == 8 else "complex64"
    return jnp.asarray(values, complex_type if jnp.iscomplexobj(values) else model.dtype)


def _sent_when_flat(model: Model) -> list[tuple[int, tuple[str, ...]]]:
    """Each jump's space, and the names of its settings."""
    found: list[tuple[int, tuple[str, ...]]] = []

    def trace(x: Array) -> None:
        found.extend((s.space, tuple(s.settings)) for s in _flat(model, x, x[0], None)[1])

    jax.eval_shape(trace, jax.ShapeDtypeStruct((len(model.species),), model.dtype))
    return found


def jumps_in_a_row(model: Model) -> bool:
    """Whether anything that lands is sent on."""
    k, count = len(model.species), len(_sent_when_flat(model))

    def amounts(x: Array, extra: Array) -> list[Array]:
        return [s.amount for s in _flat(model, x, x[0], extra)[1]]

    jaxpr = jax.make_jaxpr(amounts)(jnp.ones(k, model.dtype), jnp.ones(count, model.dtype)).jaxpr
    return any(
        v is jaxpr.invars[1] for e in needed_equations(jaxpr, jaxpr.outvars) for v in e.invars
    )


def mode_matrices(
    model: Model,
    x: Array,
    t: Any,
    connectivity: Sequence[Array],
    of_space: Callable[[Any], Array] = lambda space: space.connectivity(),
) -> Array:
    """The linearised flow or map of each mode, (species, species, mode).

    `connectivity` holds the modes' eigenvalues of Q - I, as one array for each of the spaces. Where
    a patch sets a jump's kernel, `of_space` finds them afresh.
    """
    k, jumps = len(x), _sent_when_flat(model)

    def outputs(inputs: Array) -> Array:
        result, sent = _flat(model, inputs[:k], t, inputs[k:])
        return jnp.stack([*result, *(v for s in sent for v in (s.amount, *s.settings.values()))])

    values, slopes = value_and_jacobian(
        outputs, jnp.concatenate([x, jnp.zeros(len(jumps), x.dtype)])
    )
    slopes = slopes.astype(jnp.result_type(*connectivity))[:, :, None]
    extras: list[Array] = []

    def response(rows: slice) -> Array:
        return sum(
            (slopes[rows, k + j, None] * e[None] for j, e in enumerate(extras)), slopes[rows, :k]
        )

    row = k
    for index, names in jumps:
        space, own, effects = model._spaces[index], connectivity[index], []
        if names:

            def changed(settings: Array, space: Any = space, names: Any = names) -> Array:
                return of_space(space._with_parameters(dict(zip(names, settings, strict=True))))

            own, by_setting = value_and_jacobian(changed, values[row + 1 : row + 1 + len(names)])
            effects = list(values[row] * by_setting.T)
        terms = [
            effect.astype(slopes.dtype)[None] * response(slice(i, i + 1))[0]
            for i, effect in enumerate([own + (1 - space._arriving), *effects], row)
        ]
        extras.append(sum(terms[1:], terms[0]))
        row += len(terms)
    return jnp.broadcast_to(response(slice(0, k)), (k, k, len(connectivity[0])))


def matrices_for(model: Model, x: Array, t: Any, factor: Callable[[Any], Array]) -> Array:
    """`mode_matrices` for the patterns that a jump in each space multiplies by `factor(space)`."""

    def connectivity(space: Any) -> Array:
        return at_precision(model, factor(space) - 1)

    t = jnp.asarray(t, model.dtype)
    return mode_matrices(model, x, t, [*map(connectivity, model._spaces)], connectivity)


def without_edges(model: Model, analysis: str) -> Model:
    """The model on an endless line or plane."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jm.Model, got {model!r}.")
    spaces = [space._endless() for space in model._spaces if isinstance(space, Continuum)]
    if len(spaces) < len(model._spaces):
        raise ValueError(
            f"{analysis} needs a kernel, but the space is {model.space!r}. Use "
            "model.with_space(jm.line(length, points, kernel)), or jm.plane."
        )
    endless = model._with_spaces(spaces)
    require_modes(endless, analysis, "Simulate the model instead.")
    return endless


def flat_only(x: Any, analysis: str) -> Any:
    """Refuse a state that is given patch by patch."""
    if x.ndim > 1:
        raise ValueError(
            f"{analysis} follows a flat state; give one density a species, not shape {x.shape}."
        )
    return x


def checked_connectivity(model: Model, values: Any) -> Array | None:
    """A user's eigenvalues of Q - I, as one axis."""
    if values is None:
        return None
    require_modes(model, "connectivity=", "Leave it out to use the full system.")
    if any(names for _, names in _sent_when_flat(model)):
        raise ValueError(
            "connectivity= cannot stand for a kernel that depends on density; use dispersion."
        )
    values = checks.floats("connectivity", values, complex if _is_complex(values) else float)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"connectivity must be a list of numbers, got shape {values.shape}.")
    if not checks.traced(values) and (wrong := values.real > 1e-12).any():
        raise ValueError(
            f"connectivity holds {checks.first(values, wrong)}, but eigenvalues of Q - I have real "
            "parts of at most 0. Subtract 1 from an eigenvalue of Q."
        )
    return at_precision(model, values.reshape(-1))


def _is_complex(values: Any) -> bool:
    return np.iscomplexobj(jnp.asarray(values) if checks.traced(values) else values)


def why_in_full(model: Model, x: Any, name: str, given: Array | None) -> str:
    """Why the state `x` must be analysed without modes; empty if it need not."""
    if given is not None:
        flat_only(x, "connectivity=")
    return why_no_modes(model) or f"{name} is given patch by patch" * (x.ndim > 1)


class ChosenModes:
    """The modes to compute, flat mode first: the spaces' own, or those that a user has `given`."""

    def __init__(self, model: Model, given: Array | None) -> None:
        self.model, self.given = model, given
        self.values = (
            mode_connectivity(model)
            if given is None
            else [
                jnp.concatenate([jnp.full(1, space._arriving - 1, given.dtype), given])
                for space in model._spaces
            ]
        )
        self.count, self.parts = len(self.values[0]), 1 + jnp.iscomplexobj(self.values[0])

    def shown(self, values: Array, axis: int = 0, fill: Any = jnp.nan) -> Array:
        """Values for the modes that were asked for."""
        if self.given is None:
            return without_padding(self.model, values, axis, fill)
        return lax.slice_in_dim(values, 1, None, axis=axis)

    @property
    def connectivity(self) -> Array:
        """Their eigenvalues; a row for each species, if each has its own."""
        if len(self.values) == 1 or self.given is not None:
            return self.shown(self.values[0])
        return self.shown(jnp.stack(self.values), 1)

    def largest_transverse(self, values: Array) -> Array:
        """The largest value of a mode that is not flat; minus infinity if there is none."""
        if self.given is None:
            return self.shown(values, fill=-jnp.inf)[1:].max(initial=-jnp.inf)
        return jnp.where(self.given == self.values[0][0], -jnp.inf, values[1:]).max()
