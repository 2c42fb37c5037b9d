"""The cost of ten times the usual members or patches, over ten times the usual cost; 1 is linear."""

import numpy as np
import ode
import scipy.sparse
import stability
from harness import Measure, timed

import jaxmeta as jm


def growth_of(usual, tenfold):
    """Each run gives the work that it did."""
    turns = [[timed(run) for run in (usual, tenfold)] for _ in range(4)][1:]
    small, large = (
        min(seconds / work for seconds, work in side) for side in zip(*turns, strict=True)
    )
    return large / small


def sparse(patches):
    """Four random links a patch."""
    rng, sources = np.random.default_rng(0), np.repeat(np.arange(patches), 4)
    targets = np.ravel([rng.permutation(patches) for _ in range(4)], "F")
    return jm.network(scipy.sparse.coo_array((np.full(4 * patches, 0.25), (sources, targets))))


def simulated(space):
    model, x0 = jm.catalogue.rosenzweig_macarthur(space), ode.start(space.patches)

    def steps(m):
        return jm.simulate(m, x0, [0, ode.END], rtol=ode.RTOL, atol=ode.ATOL).steps

    return lambda: (
        space.patches * int(jm.sweep(steps, model, ode.axes(32), progress=False)["value"].sum())
    )


def modes(patches, side):
    model = stability.POOL.with_space(jm.chain(patches))
    return lambda: patches * stability.leading_growth(model, stability.pool_axes(side)).size


def measure():
    for name, runs in {
        "ODE members": [lambda n=n: ode.with_jaxmeta(16, n).size for n in (2048, 20480)],
        "ODE patches, ring": [simulated(jm.ring(n)) for n in (512, 5120)],
        "ODE patches, lattice": [simulated(jm.lattice(n)) for n in (23, 73)],
        "ODE patches, sparse network": [simulated(sparse(n)) for n in (512, 5120)],
        "stability members": [modes(32, side) for side in (256, 810)],
        "stability patches": [modes(n, 256) for n in (32, 320)],
    }.items():
        yield Measure(
            f"Size: unit cost at ten times the {name}", growth_of(*runs), "times", most=1.5
        )
