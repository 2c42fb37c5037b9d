"""The whole system's equations and their Jacobian, for use with other tools."""

import jax.numpy as jnp

from ..._compiler.calls import compiled
from ..._model.model import Model, Start
from ..._results import checks
from ..._system.base import System
from ..._system.choice import system_of
from ..._system.requirements import require_dense, require_memoryless
from ..._system.starts import densities_at
from ..._types import Checked, Matrix, Number, State


def rates(model: Model, x: Start | None = None, t: Number = 0) -> State:
    """The whole system's equations, movement included: dx/dt of a flow, or a map's next state.

    Args:
        model: A flow or a map.
        x: The densities, (species,) or (species, patch); the model's guess by default. They may be
            negative, as another solver's trial steps can be.
        t: The time, for a forced model.

    Returns:
        (species, patch).
    """
    return _rates(*_checked(model, x, t, "rates"))


def jacobian(model: Model, x: Start | None = None, t: Number = 0) -> Matrix:
    """The square Jacobian of `rates`, species by species: state `i * patches + j` is species i in patch j.

    The arguments are those of `rates`.
    """
    system, state, time = _checked(model, x, t, "jacobian")
    require_dense(system, "jacobian", "that is what it returns")
    return _jacobian(system, state, time)


def _checked(
    model: Model, x: Start | None, t: Number, analysis: str
) -> tuple[System, Checked, Checked]:
    system = system_of(model)
    require_memoryless(system, analysis)
    return system, densities_at(system, "x", x), checks.number("t", t).astype(system.dtype)


@compiled
def _rates(system: System, x: Checked, t: Checked) -> State:
    return system.without_padding(system.advance(jnp.asarray(t), system.in_every_patch(x)))


@compiled
def _jacobian(system: System, x: Checked, t: Checked) -> Matrix:
    return system.jacobian(jnp.asarray(t), system.in_every_patch(x))
