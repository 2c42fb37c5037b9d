"""The basic reproduction number of an age-of-infection model."""

import jax.numpy as jnp

from ..._compiler.calls import compiled
from ..._model.model import Model
from ..._numerics.balancing import balanced
from ..._results import checks
from ..._system.base import System
from ..._system.choice import system_of
from ..._system.requirements import require_dense
from ..._types import Scalar
from ..equilibria.spectrum import spectrum


def reproduction_number(model: Model, *, time: float = 0.0) -> Scalar:
    """R0 of an `AgeOfInfection` model, with its parameters as they are at `time`.

    It is the growth from one generation to the next while infection is rare, less any spores that
    the space loses.
    """
    if not isinstance(model, Model) or not (system := system_of(model)).has_memory:
        raise ValueError(f"reproduction_number needs an AgeOfInfection model, got {model!r}.")
    if reason := system.why_no_modes:
        require_dense(system, "reproduction_number", reason)
    return _reproduction(system.when_rare(), jnp.asarray(checks.number("time", time), system.dtype))


@compiled
def _reproduction(generations: System, t: Scalar) -> Scalar:
    """The spectral radius of the next-generation matrix (Diekmann, Heesterbeek & Metz 1990)."""
    nobody = jnp.zeros(1, generations.dtype)
    if generations.why_no_modes:
        matrix = generations.jacobian(t, generations.in_every_patch(nobody))
        return jnp.exp(spectrum(balanced(matrix), True).growth[0])
    return generations.jacobian(t, nobody)[0, 0]
