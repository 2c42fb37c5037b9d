"""The likelihood of counts in traps around sources."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._results import checks
from .._types import Numbers
from ..kernels._base import Kernel
from . import families, observations
from .likelihood import ByObservation, Likelihood, Setup, one_each
from .parameters import Parameter, Values, free_parameters, starts_about


class CountLikelihood(Likelihood):
    """A trap's mean is amplitude x effort x the sum over sources of strength x spatial density."""

    kind: ClassVar[str] = "counts"
    template: Kernel
    distances: Float[Array, "observation source"]
    observed: ByObservation
    effort: ByObservation
    strengths: Float[Array, " source"]
    fixed: dict[str, float]
    observation: str = eqx.field(static=True)

    def kernel_at(self, values: Values) -> Kernel:
        return families.changed(self.template, values)

    def expected(self, values: Values) -> ByObservation:
        """Each trap's mean count."""
        logs = self.kernel_at(values)._log_spatial(self.distances.ravel(), self.template.dim or 2)
        arriving = (jnp.exp(logs).reshape(self.distances.shape) * self.strengths[None]).sum(1)
        return self.effort * {**self.fixed, **values}["amplitude"] * arriving

    def log_terms(self, values: dict[str, Array]) -> ByObservation:
        return observations.log_chance(
            self.observation, self.observed, self.expected(values), {**self.fixed, **values}
        )


def counts_setup(
    family: families.FamilyLike,
    distances: Numbers,
    counts: Numbers,
    dim: int,
    effort: Numbers | None,
    strengths: Numbers | None,
    observation: str,
    fixed: Values | None,
) -> Setup:
    """Check the arguments of `fit_counts`, and build its likelihood and starts."""
    given = np.asarray(checks.within("distances", distances, 0))
    distances = given[:, None] if given.ndim == 1 else given
    counts = np.asarray(checks.floats("counts", counts))
    if distances.ndim != 2 or counts.shape != distances.shape[:1]:
        raise ValueError(
            f"distances has shape {given.shape} and counts {counts.shape}; give one count a trap, "
            "and distances as (trap,) or (trap, source)."
        )
    observations.check_observed("counts", observation, counts, observations.COUNT_KINDS)
    effort = one_each("effort", 1 if effort is None else effort, counts.shape, above=True)
    strengths = one_each("strengths", 1 if strengths is None else strengths, distances.shape[1:])
    if not counts.any() or not strengths.any() or np.ptp(distances) == 0:
        raise ValueError(
            "counts: a fit needs a catch, a source with some strength, and traps at 2 or more distances."
        )
    fixed, nearest = families.checked_fixed(fixed), distances.min(1)
    typical = float(np.average(nearest, weights=counts / effort) or distances.mean())
    template = families.template_of(family, dim, typical, fixed)
    _check_family(template, nearest, dim)

    # The amplitude starts where an exponential kernel of the typical scale would give the total catch.
    density = np.exp(-distances / typical) / (2 * math.pi ** (dim - 1) * typical**dim)
    others = {"amplitude": counts.sum() / (effort * (density @ strengths)).sum()}
    others |= observations.first_spread(observation, counts)
    parameters = free_parameters(
        [*families.parameters_of(template), *map(Parameter, others)], fixed
    )
    likelihood = CountLikelihood(
        parameters,
        template,
        jnp.asarray(distances),
        jnp.asarray(counts),
        jnp.asarray(effort),
        jnp.asarray(strengths),
        fixed,
        observation,
    )
    arguments = {
        "distances": distances,
        "counts": counts,
        "dim": dim,
        "effort": effort,
        "strengths": strengths,
        "observation": observation,
        "fixed": fixed,
    }
    starts = starts_about(parameters, template.params | others, 4 * len(parameters))
    return Setup(likelihood, np.ones(len(counts)), starts, arguments)


def _check_family(template: Kernel, nearest: Float[np.ndarray, " observation"], dim: int) -> None:
    """Refuse a kernel whose likelihood is not smooth, or not finite at a trap on a source."""
    if families.is_bounded(template):
        raise ValueError(
            "family: a kernel with a longest jump gives counts no gradient; use exponential_power."
        )
    if (wrong := nearest == 0).any() and not families.is_finite_at_zero(template, dim - 1):
        raise ValueError(
            f"distances holds {checks.first(nearest, wrong)}, where {type(template).__name__}'s density "
            "is 0 or infinite. Give that trap its mean distance from the source, such as half its radius."
        )
