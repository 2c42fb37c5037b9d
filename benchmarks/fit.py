"""1000 bootstrap refits of a 2Dt kernel to 500 distances."""

import concurrent.futures
import multiprocessing
import os

import numpy as np
from harness import CORES, Baseline, race
from scipy.optimize import minimize

REFITS = 1000
# The inverse of the 2Dt's distribution, with scale 30 and shape 1.8.
DISTANCES = 30 * np.sqrt(np.random.default_rng(0).uniform(size=500) ** (-1 / 0.8) - 1)


def cost(u, squares, weights, gradient):
    """Minus the log-likelihood, less a constant, in the logs of scale and of shape - 1."""
    ratio, p, n = squares * np.exp(-2 * u[0]), np.exp(u[1]), weights.sum()
    total = weights @ np.log1p(ratio)
    value = n * (2 * u[0] - u[1]) + (p + 1) * total
    if not gradient:
        return value
    return value, np.array([2 * n - 2 * (p + 1) * (weights @ (ratio / (1 + ratio))), p * total - n])


def scipy_loop(rows, start, gradient):
    found = []
    for weights in rows:
        drawn = weights > 0
        data = DISTANCES[drawn] ** 2, weights[drawn], gradient
        best = minimize(cost, start, data, "L-BFGS-B", gradient or None)
        found.append(weights @ np.log(2 * DISTANCES) - best.fun)
    return found


def measure():
    import jaxmeta as jm
    from jaxmeta._fitting import bootstrap, optimiser

    fit, size = jm.fit_distances(DISTANCES, "2dt"), optimiser.batch_size(len(DISTANCES))
    start = np.log([fit.params["scale"], fit.params["shape"] - 1])
    # The baselines are handed the same resamples, ready made.
    parts = [
        bootstrap.resampled(np.ones(500), 0, i, min(size, REFITS - i))
        for i in range(0, REFITS, size)
    ]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with concurrent.futures.ProcessPoolExecutor(
        CORES, multiprocessing.get_context("spawn")
    ) as pool:

        def loop(gradient):
            n = len(parts)
            return lambda: np.concatenate(
                list(pool.map(scipy_loop, parts, [start] * n, [gradient] * n))
            )

        baselines = [
            Baseline("SciPy loop", loop(False), 20),
            Baseline("SciPy loop, hand-derived gradient", loop(True), 25),
        ]
        yield from race(
            "Fit, 1000 refits",
            lambda: fit.bootstrap(REFITS).attrs["log_likelihood"],
            baselines,
            1e-3,
        )
