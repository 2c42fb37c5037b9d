"""The diffusion limit of a model with a kernel (Mendez et al. 2012, section 3)."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._model.model import Model
from ..._results import checks
from ..._results.codes import first_failure
from ..._results.result import Labels, Result, auxiliary, reported, variable
from ..._results.status import Status
from ..._space.continuum import Diffusion
from ..._system.base import System
from ..._system.choice import system_of
from ..._system.diffusion import coefficients
from ..._system.requirements import without_edges
from ..._system.seeded import deterministic
from ..._types import Numbers


class DiffusionCoefficients(Result):
    """The terms of du/dt = d/dx (diffusion du/dx) - advection du/dx + growth.

    Attributes:
        diffusion: (species, species), after a first axis if several densities were given. Entry
            [i, j] moves species i along the gradient of species j.
        advection: Likewise; a velocity along x.
    """

    diffusion: Array = variable("density", "species", "driver", last=True)
    advection: Array = variable("density", "species", "driver", last=True)
    species: tuple[str, ...] = auxiliary(static=True)

    def _coordinates(self) -> dict[str, Labels]:
        return {"species": self.species, "driver": self.species}


def _limit(system: System, analysis: str) -> System:
    without_edges(system, analysis)
    if system.is_map:
        raise ValueError(
            f"{analysis} needs a Flow; a map's jumps have no limit of short, frequent ones."
        )
    spaces = [
        Diffusion(*(getattr(s, f.name) for f in dataclasses.fields(s)[:-1])) for s in system.spaces
    ]
    for space in spaces:
        square = space.kernel.axis_moments(dim=len(space.shape))[1]
        if not checks.traced(square) and square == np.inf:
            raise ValueError(
                f"{space.kernel!r} has an infinite variance, so it has no diffusion limit; use the "
                "model as it is."
            )
    return system.with_spaces(spaces)


def diffusion_limit(model: Model) -> Model:
    """The same flow, with each jump reduced to its mean and mean square.

    Every analysis takes the result. Where its diffusion coefficient is negative the equation is
    ill-posed, and a simulation has the status `ILL_POSED`.
    """
    system = system_of(model)
    limit = _limit(system, "diffusion_limit")
    if system.jumps_in_a_row:
        raise ValueError(
            "diffusion_limit needs a rule in which nobody jumps twice in a row; "
            "diffusion_coefficients takes any rule."
        )
    return limit.model


@deterministic
def diffusion_coefficients(
    model: Model, densities: Numbers, *, time: float = 0.0
) -> DiffusionCoefficients:
    """D(rho) and the advection velocity, by autodiff of a flow on a `line` or `plane`.

    `densities` is (species,), or (species, count) for several; for one species, any list.
    """
    system = system_of(model)
    limit = without_edges(_limit(system, "diffusion_coefficients"), "")
    x, k = checks.floats("densities", densities).astype(system.dtype), len(system.species)
    x = x[None] if k == 1 and x.ndim < 2 and x.shape != (1,) else x
    if x.ndim not in (1, 2) or len(x) != k:
        raise ValueError(f"densities has shape {x.shape}; give ({k},) or ({k}, count).")
    t = jnp.asarray(checks.number("time", time), system.dtype)
    found = coefficients(limit, jnp.asarray(x).reshape(k, -1), t)
    diffusion, advection = (v if x.ndim == 2 else v[0] for v in found)
    status = first_failure((~jnp.isfinite(diffusion + advection).all(), Status.NOT_FINITE))
    result = DiffusionCoefficients(status, diffusion, advection, system.species)
    return reported(result, "diffusion_coefficients")
