"""The cost of a line by its number of points, and the memory of a large plane."""

import numpy as np
from harness import Measure, best_time, in_fresh_process

import jaxmeta as jm


def run(space, end):
    model = jm.catalogue.aggregating_rate(space)
    start = jm.perturb(model, [1.0])
    return lambda: int(jm.simulate(model, start, [0, end], rtol=1e-6).steps)


def measure():
    costs = []
    for n in (2**14, 2**16, 2**18):
        job = run(jm.line(n / 8, n, jm.kernels.Gaussian(1.0)), 20)
        costs.append(best_time(job) / job() / (n * np.log2(n)) * 1e9)
        yield Measure(f"Line of {n}: a step, over n log2 n", costs[-1], "ns")
    yield Measure("Line: that cost at 16 times the points", costs[-1] / costs[0], "times", most=2)
    _, memory = in_fresh_process(
        "import continuum, jaxmeta as jm\n"
        "space = jm.plane(128, 512, jm.kernels.Bessel(1.0), edges='reflecting')\n"
        "figure = continuum.run(space, 20)()"
    )
    yield Measure("Plane of 512 x 512, reflecting: peak memory", memory, "GB", most=1)
