"""The likelihood of counts in traps around sources."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._results import checks
from ..kernels._base import Kernel
from . import families, observations
from .problem import Parameter, Problem, Setup, one_each, starts_about, without


class Counts(Problem):
    """A trap's mean is amplitude x effort x the sum over sources of strength x spatial density."""

    kind: ClassVar[str] = "counts"
    template: Kernel
    distances: Array
    observed: Array
    effort: Array
    strengths: Array
    fixed: dict[str, float]
    observation: str = eqx.field(static=True)

    def kernel_at(self, values: Mapping[str, Any]) -> Kernel:
        return families.changed(self.template, values)

    def expected(self, values: dict[str, Any]) -> Array:
        """Each trap's mean count."""
        logs = self.kernel_at(values)._log_spatial(self.distances.ravel(), self.template.dim or 2)
        arriving = (jnp.exp(logs).reshape(self.distances.shape) * self.strengths[None]).sum(1)
        return (self.fixed | values)["amplitude"] * self.effort * arriving

    def log_terms(self, values: dict[str, Array]) -> Array:
        every: Any = self.fixed | values
        return observations.log_chance(
            self.observation, self.observed, self.expected(values), every
        )


def counts_setup(
    family: Any,
    distances: Any,
    counts: Any,
    dim: int,
    effort: Any,
    strengths: Any,
    observation: str,
    fixed: Any,
) -> Setup:
    """Check the arguments of `fit_counts`."""
    apart, counts = checks.within("distances", distances, 0), checks.floats("counts", counts)
    apart = apart[:, None] if apart.ndim == 1 else apart
    if apart.ndim != 2 or counts.shape != apart.shape[:1]:
        raise ValueError(
            f"distances has shape {np.shape(distances)} and counts {counts.shape}; give one count a trap, "
            "and distances as (trap,) or (trap, source)."
        )
    observations.check_observed("counts", observation, counts, ("poisson", "negative_binomial"))
    effort = one_each("effort", 1 if effort is None else effort, counts.shape, above=True)
    strengths = one_each("strengths", 1 if strengths is None else strengths, apart.shape[1:])
    if not counts.any() or not strengths.any() or np.ptp(apart) == 0:
        raise ValueError(
            "counts: a fit needs a catch, a source with some strength, and traps at 2 or more distances."
        )
    fixed, nearest = families.checked_fixed(fixed), apart.min(1)
    typical = np.average(nearest, weights=counts / effort) or apart.mean()
    template = families.template_of(family, dim, typical, fixed)
    if families.is_bounded(template):
        raise ValueError(
            "family: a kernel with a longest jump gives counts no gradient; use exponential_power."
        )
    if (wrong := nearest == 0).any() and not families.is_finite_at_zero(template, dim - 1):
        raise ValueError(
            f"distances holds {checks.first(nearest, wrong)}, where {type(template).__name__}'s density "
            "is 0 or infinite. Give that trap its mean distance from the source, such as half its radius."
        )
    rough = np.exp(-apart / typical) @ strengths / (2 * math.pi ** (dim - 1) * typical**dim)
    more = {"amplitude": counts.sum() / (effort * rough).sum()} | observations.first_spread(
        observation, counts
    )
    parameters = without([*families.parameters_of(template), *map(Parameter, more)], fixed)
    arrays: Any = map(jnp.asarray, (apart, counts, effort, strengths))
    problem = Counts(parameters, template, *arrays, fixed=fixed, observation=observation)  # type: ignore[misc]
    recipe = {
        "distances": apart,
        "counts": counts,
        "dim": dim,
        "effort": effort,
        "strengths": strengths,
    }
    starts = starts_about(parameters, template.params | more, 4 * len(parameters))
    return Setup(
        problem, np.ones(len(counts)), starts, recipe | {"observation": observation, "fixed": fixed}
    )
