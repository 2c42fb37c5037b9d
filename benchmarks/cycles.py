"""Cycles of the ODE workload's model on a ring of 8, against the first release."""

import numpy as np
import release
from harness import median_difference

import jaxmeta as jm

MODEL = jm.catalogue.rosenzweig_macarthur(jm.ring(8), k=6.0, h=0.5, mu=0.8, D=0.3, theta=0.5)
FLAT = np.array([1.3, 1.2])
START = FLAT[:, None] * np.random.default_rng(0).uniform(0.9, 1.1, (2, 8))


def periods(analysis, members):
    over = {"k": np.linspace(5, 8, members)}
    return jm.sweep(analysis, MODEL, over, progress=False).period.values


def floquet(members):
    return periods(lambda m: jm.floquet(m, FLAT), members)


def attractor(members):
    """An orbit that has not settled has no period, and counts as 0."""
    return np.nan_to_num(periods(lambda m: jm.attractor(m, START, 300, transient=300), members))


def measure(members=512):
    workloads = [
        (f"Cycles, floquet x {members}", floquet, members, 1e-4),
        (f"Cycles, attractor x {members}", attractor, members, 1e-2),
    ]
    yield from release.races(workloads, 3, median_difference)
