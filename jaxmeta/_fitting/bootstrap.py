"""The non-parametric bootstrap (Efron 1979): refit to resamples of the observations.

A resample is a new weight for each observation, so that every refit has the same shapes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from .likelihood import ByParameter, Likelihood, Setup
from .optimiser import Optimum, batch_size, in_threads, minimise


def resampled(
    weights: Float[np.ndarray, " observation"], seed: int, first: int, count: int
) -> Float[np.ndarray, "resample observation"]:
    """The weights of `count` resamples. Whole weights count individuals; others go with their row."""
    rng, n = np.random.default_rng([seed, first]), len(weights)
    if (weights % 1 == 0).all() and (weights != 1).any():
        return rng.multinomial(int(weights.sum()), weights / weights.sum(), count).astype(float)
    # Small integers are the fastest to draw. With an offset for each resample, one count serves all.
    drawn = rng.integers(n, size=(count, n), dtype=np.min_scalar_type(max(n, 256))).astype(np.intp)
    drawn += n * np.arange(count)[:, None]
    return np.bincount(drawn.ravel(), minlength=count * n).reshape(count, n) * weights


@jax.jit
def _derivatives_by_observation(
    likelihood: Likelihood, u: ByParameter
) -> Float[Array, "observation parameter 1+parameter"]:
    """The gradient of each observation's log-likelihood, beside its Hessian."""
    gradient = jax.jacfwd(lambda u: likelihood.log_terms(likelihood.values(u)))
    return jnp.concatenate([gradient(u)[:, :, None], jax.jacfwd(gradient)(u)], 2)


def _first_steps(
    derivatives: Float[np.ndarray, "observation parameter 1+parameter"],
    weights: Float[np.ndarray, "resample observation"],
) -> Float[np.ndarray, "resample parameter"]:
    """Newton's step for each resample; none where it is long or lowers the likelihood."""
    summed = np.tensordot(weights, derivatives, 1)
    gradient, hessian = summed[:, :, 0], summed[:, :, 1:]
    solvable = abs(np.linalg.det(hessian)) > 0
    hessian = np.where(solvable[:, None, None], hessian, np.eye(gradient.shape[1]))
    steps = -np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
    trusted = solvable & (abs(steps).max(1) < 1) & ((steps * gradient).sum(1) > 0)
    return np.where(trusted[:, None], steps, 0)


def refits(setup: Setup, optimum: Optimum, count: int, seed: int) -> Optimum:
    """The fit to each of `count` resamples."""
    size = batch_size(len(setup.weights))
    # From far out on a plateau, a refit could not find its way back.
    on_plateau = (np.diag(optimum.covariance()) > 100).any()
    start = setup.starts[0] if on_plateau else optimum.u
    # All refits begin at one point, so their first Newton steps come from one set of derivatives.
    # A model's second derivatives would take too long to compile.
    derivatives = None
    if not on_plateau and setup.likelihood.kind != "model":
        derivatives = np.asarray(_derivatives_by_observation(setup.likelihood, start))

    def batch(first: int) -> Optimum:
        n = min(size, count - first)
        weights = resampled(setup.weights, seed, first, n)
        steps = np.zeros((n, 1)) if derivatives is None else _first_steps(derivatives, weights)
        return minimise(setup.likelihood, start + steps, weights)

    return in_threads(batch, range(0, count, size))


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
