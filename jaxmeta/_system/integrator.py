"""A user's choices for integrating a flow, checked."""

import dataclasses
from typing import Literal, TypeAlias

import diffrax
import jax.numpy as jnp
import numpy as np

from .._numerics.ode import Integrator, least_amount
from .._results import checks
from .._results.messages import one_of
from .._tracing.markers import mark
from .._types import DType, Number

Solver: TypeAlias = str | diffrax.AbstractSolver


@dataclasses.dataclass(frozen=True)
class Tolerances:
    """The note on a marker that tells a store how closely another version can repeat a run."""

    rtol: float
    atol: float


def checked_integrator(
    dtype: DType,
    rtol: Number | None = None,
    atol: Number | None = None,
    solver: Solver = "explicit",
    *,
    max_step: Number | None = None,
    derivatives: str = "reverse",
    usual: tuple[float, float] = (1e-8, 1e-12),
) -> Integrator:
    """Check the choices, and fill in `usual` tolerances as far as the precision allows.

    Without an `atol`, densities are followed relative to themselves. The second usual tolerance then
    serves only those that cannot be, as a share of their species' size.
    """
    eps = float(np.finfo(dtype).eps)
    rtol = (
        max(usual[0], 84 * eps) if rtol is None else checks.number("rtol", rtol, 0, 1, above=True)
    )
    unresolved = jnp.asarray(max(usual[1], eps / 12), dtype) if atol is None else None
    atol = least_amount(dtype) if atol is None else checks.number("atol", atol, 0, above=True)
    if not checks.traced(rtol) and rtol < 4 * eps:
        remedy = " or a float64 model" if eps > 1e-10 else ""
        raise ValueError(
            f"rtol={float(rtol):g} is beyond {np.dtype(dtype).name}, which rounds at {eps:.1e}. "
            f"Use an rtol of {4.2 * eps:.0e} or more{remedy}."
        )
    max_step = np.inf if max_step is None else checks.number("max_step", max_step, 0, above=True)
    one_of("derivatives", derivatives, ("reverse", "forward"))
    note = None if checks.traced(rtol, atol) else Tolerances(float(rtol), float(atol))
    rtol, atol, max_step = (jnp.asarray(v, dtype) for v in (rtol, atol, max_step))
    (rtol,) = mark([rtol], 0, note)
    return Integrator(rtol, atol, unresolved, max_step, _checked_solver(solver), derivatives)


def _checked_solver(solver: Solver) -> Literal["explicit", "stiff"] | diffrax.AbstractSolver:
    if not isinstance(solver, diffrax.AbstractSolver):
        one_of("solver", solver, ("explicit", "stiff"))
        return "stiff" if solver == "stiff" else "explicit"
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"solver {type(solver).__name__} has no error estimate to choose its steps by; "
            "pass an adaptive one, such as diffrax.Dopri8()."
        )
    return solver
