"""The diffusion limit of a model with a kernel (Mendez et al. 2012, section 3)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.model import Model
from ..._numerics.eigen import eigenvalues
from ..._results import checks
from ..._results.result import Result, aside, reported, variable
from ..._results.status import Status, first_failure
from ..._space.continuum import Diffusion
from ..._system.modes import jumps_in_a_row, matrices_for, without_edges


class DiffusionCoefficients(Result):
    """The terms of du/dt = d/dx (diffusion du/dx) - advection du/dx + growth.

    Attributes:
        diffusion: (species, species), after a first axis if several densities were given. Entry
            [i, j] moves species i along the gradient of species j.
        advection: Likewise; a velocity along x.
    """

    diffusion: Array = variable("density", "species", "driver", last=True)
    advection: Array = variable("density", "species", "driver", last=True)
    species: tuple[str, ...] = aside(static=True)

    def _coordinates(self) -> dict[str, Any]:
        return {"species": self.species, "driver": self.species}


def _limit(model: Model, analysis: str) -> Model:
    without_edges(model, analysis)
    if model._is_map:
        raise ValueError(
            f"{analysis} needs a Flow; a map's jumps have no limit of short, frequent ones."
        )
    spaces = [
        Diffusion(*(getattr(s, f.name) for f in dataclasses.fields(s)[:-1])) for s in model._spaces
    ]
    for space in spaces:
        square = space.kernel.axis_moments(dim=len(space.shape))[1]
        if not checks.traced(square) and square == np.inf:
            raise ValueError(
                f"{space.kernel!r} has an infinite variance, so it has no diffusion limit; use the "
                "model as it is."
            )
    return model._with_spaces(spaces)


def diffusion_limit(model: Model) -> Model:
    """The same flow, with each jump reduced to its mean and mean square.

    Every analysis takes the result. Where its diffusion coefficient is negative the equation is
    ill-posed, and a simulation has the status `ILL_POSED`.
    """
    limit = _limit(model, "diffusion_limit")
    if jumps_in_a_row(model):
        raise ValueError(
            "diffusion_limit needs a rule in which nobody jumps twice in a row; "
            "diffusion_coefficients takes any rule."
        )
    return limit


def diffusion_coefficients(
    model: Model, densities: Any, *, time: float = 0.0
) -> DiffusionCoefficients:
    """D(rho) and the advection velocity, by autodiff of a flow on a `line` or `plane`.

    `densities` is (species,), or (species, count) for several; for one species, any list.
    """
    limit = without_edges(_limit(model, "diffusion_coefficients"), "")
    x, k = checks.floats("densities", densities).astype(model.dtype), len(model.species)
    x = x[None] if k == 1 and x.ndim < 2 and x.shape != (1,) else x
    if x.ndim not in (1, 2) or len(x) != k:
        raise ValueError(f"densities has shape {x.shape}; give ({k},) or ({k}, count).")
    found = _coefficients(limit, x.reshape(k, -1), checks.number("time", time).astype(model.dtype))
    diffusion, advection = (v if x.ndim == 2 else v[0] for v in found)
    status = first_failure((~jnp.isfinite(diffusion + advection).all(), Status.NOT_FINITE))
    result = DiffusionCoefficients(status, diffusion, advection, model.species)
    return reported(result, "diffusion_coefficients")


@jax.jit
def _coefficients(model: Model, x: Array, t: Array) -> tuple[Array, Array]:
    """The matrix of exp(-s x) is J + advection s + diffusion s^2."""
    zero, one = jnp.zeros(1, x.dtype), jnp.ones(1, x.dtype)

    def at(x: Array) -> tuple[Array, Array]:
        def matrix(s: Array) -> Array:
            return matrices_for(model, x, t, lambda space: space._front_factor(s))[:, :, 0]

        slope, bend = jax.jvp(lambda s: jax.jvp(matrix, (s,), (one,))[1], (zero,), (one,))
        return bend / 2, slope

    return jax.vmap(at, 1)(x)


def is_ill_posed(model: Model, x: Array, t: Any) -> Any:
    """Whether a diffusion limit runs backwards at a state, or between neighbouring cells."""
    if not any(isinstance(space, Diffusion) for space in model._spaces):
        return False
    model, x = lax.stop_gradient((model._with_spaces([s._endless() for s in model._spaces]), x))  # type: ignore[attr-defined]
    # On a grid, a front can leap over the range in which D is negative.
    passed = [x[:, :-1] + share * jnp.diff(x) for share in (0.25, 0.5, 0.75)]
    diffusion = _coefficients(model, jnp.concatenate([x, *passed], 1), jnp.asarray(t, x.dtype))[0]
    lowest = eigenvalues(jnp.moveaxis(diffusion, 0, -1))[0].min(0)
    return (lowest < -(jnp.finfo(x.dtype).eps ** 0.5) * abs(diffusion).max((1, 2))).any()
