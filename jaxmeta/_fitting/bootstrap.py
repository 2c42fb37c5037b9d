"""The non-parametric bootstrap (Efron 1979): refit to resamples of the observations.

A resample is a new weight for each observation, so that every refit has the same shapes.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri

from .._compiler.batches import Columns, over_rows
from .._numerics.linear import solve
from .likelihood import ByObservation, ByParameter, Likelihood, Setup
from .optimiser import Optimum, TracedOptimum, batch_size, minimise_batches, minimise_one


def _are_counts(weights: Float[np.ndarray, " observation"]) -> bool:
    """Whole weights count individuals, who are drawn one by one; others go with their row."""
    return bool((weights % 1 == 0).all() and (weights != 1).any())


def _draws(
    weights: Float[np.ndarray, " observation"], seed: int, first: int, count: int
) -> Int[np.ndarray, "resample observation"]:
    """For `count` resamples: the individuals drawn from each row, or else the numbers of the rows drawn."""
    rng, n = np.random.default_rng([seed, first]), len(weights)
    if _are_counts(weights):
        return rng.multinomial(int(weights.sum()), weights / weights.sum(), count)
    # Small integers are the fastest to draw.
    return rng.integers(n, size=(count, n), dtype=np.min_scalar_type(max(n, 256)))


def resampled(
    weights: Float[np.ndarray, " observation"], seed: int, first: int, count: int
) -> Float[np.ndarray, "resample observation"]:
    """The weights of `count` resamples."""
    draws = _draws(weights, seed, first, count)
    if _are_counts(weights):
        return draws.astype(float)
    return np.array([np.bincount(rows, minlength=len(weights)) for rows in draws]) * weights


# What every refit starts from: the likelihood, its optimum, and the weights unless they are counts.
_Original: TypeAlias = tuple[Likelihood, ByParameter, ByObservation | None]


def _refit(original: _Original, draws: Int[Array, " observation"]) -> TracedOptimum:
    """All refits begin at one point, so their first Newton steps come from one set of derivatives.

    Those of each observation do not depend on the draws, so the compiler computes them once.
    """
    likelihood, u, row_weights = original
    weights = draws.astype(u.dtype)
    if row_weights is not None:
        times = jnp.zeros(len(draws), jnp.int32).at[draws].add(1, mode="promise_in_bounds")
        weights = times * row_weights.astype(u.dtype)

    by_observation = jax.jacfwd(lambda u: likelihood.log_terms(likelihood.values(u)))
    gradient = (by_observation(u).T * weights[None]).sum(-1)
    hessian = (jax.jacfwd(by_observation)(u).transpose(1, 2, 0) * weights[None, None]).sum(-1)
    step = -solve(hessian, gradient)
    # A step that is long, or that lowers the likelihood, is not taken.
    trusted = (abs(step).max() < 1) & (step @ gradient > 0)
    start = jnp.where(trusted, u + step, u)
    return minimise_one(likelihood, start, weights, jnp.ones(len(u), bool), jnp.int32(0))


def refits(setup: Setup, optimum: Optimum, count: int, seed: int) -> Optimum:
    """The fit to each of `count` resamples."""
    size = batch_size(len(setup.weights))
    firsts = range(0, count, size)
    # From far out on a plateau, a refit could not find its way back.
    on_plateau = (np.diag(optimum.covariance()) > 100).any()
    # A model takes long to compile, so its refits use the program that fitted it.
    if on_plateau or setup.likelihood.kind == "model":
        start = setup.starts[0] if on_plateau else optimum.u

        def from_start(first: int) -> Columns:
            weights = resampled(setup.weights, seed, first, min(size, count - first))
            return np.tile(start, (len(weights), 1)), weights

        return minimise_batches(setup.likelihood, from_start, firsts, size)

    def drawn(first: int) -> Columns:
        return (_draws(setup.weights, seed, first, min(size, count - first)),)

    row_weights = None if _are_counts(setup.weights) else setup.weights
    original = setup.likelihood, optimum.u, row_weights
    return Optimum._make(over_rows(_refit, original, drawn, firsts, size))


def bias_corrected_interval(
    draws: Float[np.ndarray, " resample"], estimate: float, score: float
) -> Float[np.ndarray, " 2"]:
    """Efron's (1981) bias-corrected percentiles, `score` standard deviations to either side."""
    if not len(draws):
        return np.full(2, np.nan)
    # Half a draw on each side keeps the share from being 0 or 1.
    below = ((draws < estimate).sum() + (draws == estimate).sum() / 2 + 0.5) / (len(draws) + 1)
    shares = ndtr(2 * ndtri(below) + np.array([-score, score]))
    return np.quantile(draws, shares, method="inverted_cdf")
