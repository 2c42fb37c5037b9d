"""The likelihood of the distances that individuals travelled."""

from typing import ClassVar, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._results import checks
from .._types import Numbers
from ..kernels._base import Kernel, log_surface
from . import families
from .likelihood import ByObservation, Likelihood, Setup, one_each
from .parameters import Values, free_parameters, starts_about

_Column: TypeAlias = Float[np.ndarray, " observation"]


class DistanceLikelihood(Likelihood):
    """An exact distance contributes its density, and a censored one the chance of its interval.

    If nobody could be found beyond a `limit`, each is divided by the chance of landing within it.
    The exact distances come first among the observations.
    """

    kind: ClassVar[str] = "distances"
    template: Kernel
    exact: Float[Array, " exact"]
    # Turns a spatial density into one of distance, and does not depend on the parameters.
    log_surfaces: Float[Array, " exact"]
    intervals: Float[Array, "2 censored"]
    # One for all or one each; None if the study area cuts nothing off.
    limit: Float[Array, " #observation"] | None

    def kernel_at(self, values: Values) -> Kernel:
        return families.changed(self.template, values)

    def log_terms(self, values: dict[str, Array]) -> ByObservation:
        kernel, dim = self.kernel_at(values), self.template.dim or 2
        parts = []
        if self.exact.size:
            parts.append(kernel._log_spatial(self.exact, dim) + self.log_surfaces)
        if self.intervals.size:
            parts.append(jnp.log(self._interval_chances(kernel, dim)))
        terms = jnp.concatenate(parts)
        return terms if self.limit is None else terms - jnp.log(kernel._tails(self.limit, dim)[0])

    def _interval_chances(self, kernel: Kernel, dim: int) -> Float[Array, " censored"]:
        # An infinite end would put NaN in the gradient, even in the branch that is not taken.
        ends = jnp.where(self.intervals < jnp.inf, self.intervals, 0)
        cdf, survival = kernel._tails(ends.ravel(), dim).reshape(2, 2, -1)
        # The difference is taken in the nearer tail, where it does not cancel.
        between = jnp.where(cdf[1] < 0.5, cdf[1] - cdf[0], survival[0] - survival[1])
        return jnp.where(self.intervals[1] == jnp.inf, survival[0], between)


def distances_setup(
    family: families.FamilyLike,
    distances: Numbers,
    dim: int,
    weights: Numbers | None,
    upper: Numbers | None,
    limit: Numbers | None,
    fixed: Values | None,
    resolution: float | None = None,
) -> Setup:
    """Check the arguments of `fit_distances`, and build its likelihood and starts."""
    low, high = _checked_intervals(distances, upper, resolution)
    weights = one_each("weights", 1 if weights is None else weights, low.shape)
    limits = None if limit is None else one_each("limit", limit, low.shape, above=True)
    if limits is not None:
        if (wrong := (low > limits) | ((low == limits) & (high > low))).any():
            raise ValueError(
                f"distances holds {checks.first(low, wrong)}, beyond limit; raise the limit."
            )
        high = np.minimum(high, limits)
    used, fixed = weights > 0, families.checked_fixed(fixed)
    typical = _typical_distance(low[used], high[used], weights[used])
    template = families.template_of(family, dim, typical, fixed)
    if (zeros := int((high[used] == 0).sum())) and not families.is_finite_at_zero(template, 0):
        raise ValueError(
            f"distances holds {zeros} zero{'s' * (zeros > 1)}, where the density of "
            f"{type(template).__name__} with dim={dim} is 0 or infinite. Give resolution=d, the "
            'shortest distance that you could measure, so that they count as "under d".'
        )
    parameters = families.parameters_of(template)
    start = {name: float(value) for name, value in template.params.items()}
    if families.is_bounded(template) and "scale" in start:
        # The longest distance is a floor to the scale, above which the likelihood is smooth.
        floor = float(low[used].max() * start["scale"] / template._reach())
        parameters[0], start["scale"] = parameters[0]._replace(low=floor), 1.1 * floor

    exact, censored = np.flatnonzero(used & (low == high)), np.flatnonzero(used & (low < high))
    order = np.concatenate([exact, censored])
    likelihood = DistanceLikelihood(
        free_parameters(parameters, fixed),
        template,
        jnp.asarray(low[exact]),
        log_surface(jnp.asarray(low[exact]), dim),
        jnp.asarray([low[censored], high[censored]]),
        None if limits is None else jnp.asarray(limits[order] if np.ptp(limits) else limits[:1]),
    )
    arguments = {
        "distances": low,
        "dim": dim,
        "weights": weights,
        "upper": high,
        "limit": limits,
        "fixed": fixed,
    }
    starts = starts_about(likelihood.parameters, start, 4 * len(start))
    return Setup(likelihood, weights[order], starts, arguments)


def _checked_intervals(
    distances: Numbers, upper: Numbers | None, resolution: float | None
) -> tuple[_Column, _Column]:
    """The least and the most that each distance can have been."""
    low = np.asarray(checks.within("distances", distances, 0))
    if low.ndim != 1:
        raise ValueError(
            f"distances must be a list of numbers, got shape {low.shape}; pick one column."
        )
    high = low.copy() if upper is None else np.array(upper, float)
    if high.shape != low.shape or not (high >= low).all():
        got = (
            f"shape {high.shape}" if high.shape != low.shape else checks.first(high, ~(high >= low))
        )
        raise ValueError(f"upper must give each distance an end that is not below it, got {got}.")
    if resolution is None:
        return low, high
    under = high < float(checks.number("resolution", resolution, 0, above=True))
    return np.where(under, 0, low), np.where(under, resolution, high)


def _typical_distance(low: _Column, high: _Column, weights: _Column) -> float:
    """The median of the intervals' middles, from which the scale starts."""
    middles = np.where(high < np.inf, (low + high) / 2, low)[high > 0]
    if (different := len(np.unique(middles))) < 2:
        raise ValueError(
            f"distances has {different} different values above 0; a fit needs 2 or more."
        )
    median = np.quantile(middles, 0.5, weights=weights[high > 0], method="inverted_cdf")
    return float(median or middles.mean())
