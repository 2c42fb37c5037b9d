"""Confidence intervals by three methods. Each leaves the chance `tail` beyond either end."""

import math
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from .._types import Scalar
from ..kernels._base import Kernel
from .bootstrap import bias_corrected_interval
from .likelihood import Likelihood, Setup
from .optimiser import Optimum
from .profiles import profile_end

# The low and high end for each estimate.
Ends: TypeAlias = Float[np.ndarray, "estimate 2"]

DISTANCES = ("mean_distance", "median_distance", "tail_distance")


@jax.jit
def distances_of(kernel: Kernel) -> tuple[Scalar, ...]:
    """The `DISTANCES`: the mean, the median and the 99th percentile."""
    return kernel.mean_distance(), *kernel.quantile(np.array([0.5, 0.99]))


def from_profiles(setup: Setup, optimum: Optimum, tail: float) -> Ends:
    """Where the profile likelihood has fallen by half of the quantile of chi-square."""
    allowed = ndtri(tail) ** 2
    coordinates = [
        [profile_end(setup, optimum, index, sign, allowed).coordinate for sign in (-1, 1)]
        for index in range(len(optimum.u))
    ]
    return _as_values(setup.likelihood, np.array(coordinates))


def from_curvature(setup: Setup, optimum: Optimum, tail: float) -> Ends:
    """Wald's intervals, taken in the coordinates so that they stay within each parameter's range."""
    errors, score = np.sqrt(np.diag(optimum.covariance())), -ndtri(tail)
    return _as_values(setup.likelihood, optimum.u[:, None] + np.outer(errors, [-score, score]))


def from_bootstrap(
    setup: Setup, draws: pd.DataFrame, estimates: dict[str, float], tail: float
) -> Ends:
    """Bias-corrected percentiles of refits. `estimates` may hold the kernel's `DISTANCES` too."""
    columns = {name: draws[name].to_numpy() for name in draws.columns}
    # Resamples of a small sample vary too little; Student's t makes up for some of that.
    n = setup.weights.sum()
    freedom = max(n - len(columns), 1)
    score = -stdtrit(freedom, tail) * math.sqrt(n / freedom)
    if len(estimates) > len(columns):
        distances = _distances_by_resample(setup.likelihood, columns)
        columns |= dict(zip(DISTANCES, map(np.asarray, distances), strict=True))
    return np.array([bias_corrected_interval(columns[k], v, score) for k, v in estimates.items()])


def _as_values(likelihood: Likelihood, coordinates: Ends) -> Ends:
    with np.errstate(over="ignore"):  # an interval may be endless
        return np.array(list(likelihood.values(coordinates).values()))


@jax.jit
def _distances_by_resample(
    likelihood: Likelihood, columns: dict[str, Float[Array, " resample"]]
) -> tuple[Float[Array, " resample"], ...]:
    return jax.lax.map(lambda row: distances_of(likelihood.kernel_at(row)), columns, batch_size=16)
