"""The likelihood of the distances that individuals travelled."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._results import checks
from ..kernels._base import Kernel, log_surface
from . import families
from .problem import Problem, Setup, one_each, starts_about, without


class Distances(Problem):
    """Exact distances come first, then those known only to lie between two."""

    kind: ClassVar[str] = "distances"
    template: Kernel
    exact: Array
    # The log of the length or area at each exact distance.
    surface: Array
    between: Array
    # One for all or one each; None if the study area cuts nothing off.
    limit: Array | None

    def kernel_at(self, values: Mapping[str, Any]) -> Kernel:
        return families.changed(self.template, values)

    def log_terms(self, values: dict[str, Array]) -> Array:
        kernel, dim = self.kernel_at(values), self.template.dim or 2
        parts = [kernel._log_spatial(self.exact, dim) + self.surface] if self.exact.size else []
        if self.between.size:
            endless = self.between[1] == jnp.inf
            ends = jnp.where(self.between < jnp.inf, self.between, 0)
            below, above = kernel._tails(ends.ravel(), dim).reshape(2, 2, -1)
            inside = jnp.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1])
            parts.append(jnp.log(jnp.where(endless, above[0], inside)))
        terms = jnp.concatenate(parts)
        return terms if self.limit is None else terms - jnp.log(kernel._tails(self.limit, dim)[0])


def distances_setup(
    family: Any,
    distances: Any,
    dim: int,
    weights: Any,
    upper: Any,
    limit: Any,
    fixed: Any,
    resolution: Any = None,
) -> Setup:
    """Check the arguments of `fit_distances`."""
    low = checks.within("distances", distances, 0)
    if low.ndim != 1:
        raise ValueError(
            f"distances must be a list of numbers, got shape {low.shape}; pick one column."
        )
    weights = one_each("weights", 1 if weights is None else weights, low.shape)
    high = low.copy() if upper is None else np.array(upper, float)
    if high.shape != low.shape or not (high >= low).all():
        got = (
            f"shape {high.shape}" if high.shape != low.shape else checks.first(high, ~(high >= low))
        )
        raise ValueError(f"upper must give each distance an end that is not below it, got {got}.")
    if resolution is not None:
        under = high < checks.number("resolution", resolution, 0, above=True)
        low, high = np.where(under, 0, low), np.where(under, resolution, high)
    if limit is not None:
        limit = one_each("limit", limit, low.shape, above=True)
        if (wrong := (low > limit) | ((low == limit) & (high > low))).any():
            raise ValueError(
                f"distances holds {checks.first(low, wrong)}, beyond limit; raise the limit."
            )
        high = np.minimum(high, limit)
    used, exact = weights > 0, low == high
    middles = np.where(high < np.inf, (low + high) / 2, low)[used & (high > 0)]
    if len(np.unique(middles)) < 2:
        raise ValueError(
            f"distances has {len(np.unique(middles))} different values above 0; a fit needs 2 or more."
        )
    fixed = families.checked_fixed(fixed)
    typical = np.quantile(middles, 0.5, weights=weights[used & (high > 0)], method="inverted_cdf")
    template = families.template_of(family, dim, typical or middles.mean(), fixed)
    if (zeros := int((used & (high == 0)).sum())) and not families.is_finite_at_zero(template, 0):
        raise ValueError(
            f"distances holds {zeros} zero{'s' * (zeros > 1)}, where the density of "
            f"{type(template).__name__} with dim={dim} is 0 or infinite. Give resolution=d, the "
            'shortest distance that you could measure, so that they count as "under d".'
        )
    parameters, start = families.parameters_of(template), dict[str, Any](template.params)
    if families.is_bounded(template) and "scale" in start:
        # The longest distance is a floor to the scale, above which the likelihood is smooth.
        floor = float(low[used].max() * start["scale"] / template._reach())
        parameters[0], start["scale"] = parameters[0]._replace(low=floor), 1.1 * floor
    order = np.r_[np.flatnonzero(used & exact), np.flatnonzero(used & ~exact)]
    problem = Distances(
        without(parameters, fixed),
        template,
        jnp.asarray(low[used & exact]),
        log_surface(jnp.asarray(low[used & exact]), dim),
        jnp.asarray([low[used & ~exact], high[used & ~exact]]),
        None if limit is None else jnp.asarray(limit[order] if np.ptp(limit) else limit[:1]),
    )
    recipe = {
        "distances": low,
        "dim": dim,
        "weights": weights,
        "upper": high,
        "limit": limit,
        "fixed": fixed,
    }
    return Setup(
        problem, weights[order], starts_about(problem.parameters, start, 4 * len(start)), recipe
    )
