"""How well the data pin the parameters down: profiles and the bootstrap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from .climbing import Summit, batch_size, climb, side_by_side
from .problem import Problem, Setup

# A coordinate that can move this far, a factor of 20,000, is as good as unbounded.
_FAR = 10.0


class Side(NamedTuple):
    """One end of a profile interval, as a coordinate; infinite if the data set no limit."""

    end: float
    # The deviance where the search stopped, and the best point that it met.
    deviance: float
    best: tuple[float, np.ndarray]


def covariance_of(hessian: np.ndarray) -> np.ndarray:
    """The inverse; directions without curvature get a huge variance."""
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian))
    return (vectors / np.maximum(values, 1e-12 * max(values.max(), 1))) @ vectors.T


def profile_side(setup: Setup, summit: Summit, index: int, sign: int, allowed: float) -> Side:
    """Walk one coordinate outwards, refitting the others, until the deviance exceeds `allowed`."""
    known = {0.0: (0.0, summit.u)}

    def deviance(distance: float) -> float:
        if distance not in known:
            near = sorted((d for d in known if known[d][0] < 1e6), key=lambda d: abs(d - distance))[
                :2
            ]
            starts = np.array([known[near[0]][1]] * 2)
            if len(near) == 2:
                starts[1] += (
                    (starts[0] - known[near[1]][1]) * (distance - near[0]) / (near[0] - near[1])
                )
            starts[:, index] = summit.u[index] + sign * distance
            found = climb(setup.problem, starts[: len(near)], setup.weights, held=index)
            best = found.cost.argmin()
            known[distance] = (min(2 * (found.cost[best] - summit.cost), 1e6), found.u[best])
        return known[distance][0]

    # An estimate that has drifted off towards a limit has further to come back.
    furthest = _FAR + max(0, sign * (setup.starts[0, index] - summit.u[index]))
    inner, stride = 0.0, min(np.sqrt(allowed * covariance_of(summit.hessian)[index, index]), 0.5)
    while inner < furthest and deviance(inner + stride) <= allowed:
        inner, stride = inner + stride, min(1.5 * stride, 2)
    end = np.inf
    if inner < furthest:
        end = brentq(
            lambda d: np.sqrt(max(deviance(d), 0)) - np.sqrt(allowed),
            inner,
            inner + stride,
            xtol=1e-5 * stride,
        )
    return Side(
        summit.u[index] + sign * end, known[inner][0], min(known.values(), key=lambda k: k[0])
    )


def resampled(weights: np.ndarray, seed: int, first: int, count: int) -> np.ndarray:
    """The weights of `count` bootstrap samples. Whole weights count individuals; others go with their row."""
    rng, n = np.random.default_rng([seed, first]), len(weights)
    if (weights % 1 == 0).all() and (weights != 1).any():
        return rng.multinomial(int(weights.sum()), weights / weights.sum(), count).astype(float)
    drawn = rng.integers(n, size=(count, n), dtype=np.min_scalar_type(max(n, 256))).astype(np.intp)
    drawn += n * np.arange(count)[:, None]
    return np.bincount(drawn.ravel(), minlength=count * n).reshape(count, n) * weights


@jax.jit
def _by_observation(problem: Problem, u: jax.Array) -> jax.Array:
    """(observation, parameter, 1 + parameter): each term's gradient, beside its Hessian."""
    gradient = jax.jacfwd(lambda u: problem.log_terms(problem.values(u)))
    return jnp.concatenate([gradient(u)[:, :, None], jax.jacfwd(gradient)(u)], 2)


def _first_steps(shared: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Newton's step for each weighting; none where it is long or leads downhill."""
    summed = (weights @ shared.reshape(len(shared), -1)).reshape(len(weights), *shared.shape[1:])
    gradient, hessian = summed[:, :, :1], summed[:, :, 1:]
    solvable = abs(np.linalg.det(hessian))[:, None, None] > 0
    steps = -np.linalg.solve(np.where(solvable, hessian, np.eye(gradient.shape[1])), gradient)
    trusted = (
        solvable
        & (abs(steps).max(1, keepdims=True) < 1)
        & ((steps * gradient).sum(1, keepdims=True) > 0)
    )
    return np.where(trusted, steps, 0)[:, :, 0]


def refits(setup: Setup, summit: Summit, count: int, seed: int) -> Summit:
    """The fit to each bootstrap sample."""
    size = batch_size(len(setup.weights))
    # From far out on a plateau, a refit could not find its way back.
    adrift = np.diag(covariance_of(summit.hessian)) > 100
    start = setup.starts[0] if adrift.any() else summit.u

    # All refits begin at one point, so their first Newton steps come from one set of derivatives.
    shared = (
        None
        if adrift.any() or setup.problem.kind == "model"
        else np.asarray(_by_observation(setup.problem, start))
    )

    def part(first: int) -> Summit:
        n = min(size, count - first)
        weights = resampled(setup.weights, seed, first, n)
        steps = np.zeros((n, 1)) if shared is None else _first_steps(shared, weights)
        return climb(setup.problem, start + steps, weights)

    return side_by_side(part, range(0, count, size))
