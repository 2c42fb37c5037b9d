"""Whether patches that move in step stay so: transverse exponents and master stability."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.model import Model
from ..._model.states import start_of
from ..._modules import replaced
from ..._results import checks
from ..._results.result import Result, aside, blanked, reported, variable
from ..._space.base import Space
from ..._system.integrate import Integrator, integrator
from ..._system.modes import ChosenModes, checked_connectivity, flat_only, require_modes
from ..._system.tangents import by_modes, generic_vectors, parted, stretch
from .exponents import TOLERANCES, marks_of, rates_of, run_status


class Synchrony(Result):
    """How each spatial mode grows along a flat orbit, in natural log a unit of time or generation.

    Attributes:
        connectivity: (mode,) eigenvalues of Q - I; (species, mode) with a space for each species.
        exponents: (mode,).
        error: (mode,) standard errors, from 16 stretches of the run.
        flat_exponent: The largest exponent of the flat orbit itself; above 0 it is chaotic.
        transverse_exponent: The largest exponent of the other modes.
        stable: Whether that is below 0, so that patches which are nearly in step fall into step.
    """

    connectivity: Array = variable("species", "mode", last=True)
    exponents: Array = variable("mode")
    error: Array = variable("mode")
    flat_exponent: Array = variable()
    transverse_exponent: Array = variable()
    stable: Array = variable()
    species: tuple[str, ...] = aside(static=True)
    _arriving: Any = aside()

    def on(self, space: Space) -> "Synchrony":
        """Read a network's verdict from this master stability function, by interpolation."""
        if space._arriving is None or not np.isclose(space._arriving, self._arriving):
            raise ValueError(
                f"{space!r} has no flat state, or another loss on a jump than the model's space, so "
                "its orbit is not this one. Run synchrony or lyapunov on a model with that space."
            )
        if self.connectivity.ndim > 1 or checks.traced(self):
            raise ValueError("on() reads one finished result of synchrony(..., connectivity=...).")
        known, wanted = np.asarray(self.connectivity), np.asarray(space.connectivity())
        exponents, error = (
            jnp.asarray([first, *_interpolated(known, np.asarray(values), wanted[1:])])
            for first, values in ((self.flat_exponent, self.exponents), (np.nan, self.error))
        )
        transverse = exponents[1:].max(initial=-jnp.inf)
        return replaced(
            self,
            connectivity=jnp.asarray(wanted),
            exponents=exponents,
            error=error,
            transverse_exponent=transverse,
            stable=(transverse < 0) & (self.status == 0),
        )

    def _coordinates(self) -> dict[str, Any]:
        return {"species": self.species}


def _interpolated(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    from scipy.interpolate import LinearNDInterpolator

    wanted = wanted.round(12)
    if not known.imag.any():
        order = np.argsort(known.real)
        covered = (wanted.imag == 0) & (wanted.real >= known.real.min() - 1e-12)
        covered &= wanted.real <= known.real.max() + 1e-12
        found = np.interp(wanted.real, known.real[order], values[order])
    else:
        # A mode and its conjugate grow alike, so half of the plane is enough.
        points = np.c_[np.tile(known.real, 2), np.r_[known.imag, -known.imag]]
        read = LinearNDInterpolator(points, np.tile(values, 2))
        found = read(wanted.real, wanted.imag)
        covered = read.tri.find_simplex(np.c_[wanted.real, wanted.imag]) >= 0
    if not covered.all():
        raise ValueError(
            f"the space has the eigenvalue {wanted[~covered][0]:.4g}, beyond the connectivity that "
            "was computed; give synchrony a range that covers it."
        )
    return found


def synchrony(
    model: Model,
    x0: Any,
    duration: float,
    *,
    transient: float | None = None,
    connectivity: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "explicit",
    max_step: float | None = None,
    derivatives: str = "reverse",
) -> Synchrony:
    """Each mode's exponent along the flat orbit from `x0`, be it steady, cyclic or chaotic.

    Args:
        model: The model.
        x0: The flat start, (species,), at time 0.
        duration: The time to measure over, after the transient.
        transient: The time to leave out; a tenth of `duration` by default.
        connectivity: Eigenvalues of Q - I, real or complex, in place of the space's own. The
            result is then the master stability function, and its `on(space)` judges any network.
        rtol, atol, solver, max_step, derivatives: As for `lyapunov`.
    """
    x0 = flat_only(start_of(model, x0), "synchrony")
    require_modes(model, "synchrony", "Use lyapunov on the whole system.")
    given = checked_connectivity(model, connectivity)
    marks = marks_of(model, duration, transient)
    how = integrator(
        model.dtype,
        rtol,
        atol,
        solver,
        max_step=max_step,
        derivatives=derivatives,
        usual=TOLERANCES,
    )
    return reported(_synchrony(model, x0, marks, given, how), "synchrony")


@eqx.filter_jit
def _synchrony(
    model: Model, x0: Array, marks: Any, given: Array | None, how: Integrator
) -> Synchrony:
    modes = ChosenModes(model, given)
    shape = (1, modes.parts, len(x0), 1)
    vectors = jnp.broadcast_to(generic_vectors((*shape, 1), x0.dtype), (*shape, modes.count))
    state = (x0, jnp.zeros((modes.parts, modes.count), x0.dtype))
    run = stretch(
        model, by_modes, state, vectors, 3, marks, (model, [*map(parted, modes.values)]), how
    )
    status = run_status(model, x0, run.state[0], marks[-1], run, how)
    found = rates_of(run.logs[:, 0], marks)
    transverse = blanked(status != 0, modes.largest_transverse(found.exponents))
    return Synchrony(
        status,
        modes.connectivity,
        blanked(status != 0, modes.shown(found.exponents)),
        blanked(status != 0, modes.shown(found.error)),
        blanked(status != 0, found.exponents[0]),
        transverse,
        transverse < 0,
        model.species,
        jnp.asarray(model._spaces[0]._arriving),
    )
