"""The calls that made the stores in tests/stored/0.1.0.zip, under version 0.1.0.

`changed` multiplies a number within the equations, where no parameter shows it.
To write the stores of a release: python tests/released_sweeps.py tests/stored/VERSION.zip
"""

import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxmeta as jm

START = np.outer([1.3, 1.2], [1.0, 1.1, 0.9])


def predation(changed):
    def growth(x, p):
        eaten = x.prey * x.predator / (1 + 0.5 * x.prey)
        return x.prey * (1 - x.prey / p.k) - eaten, eaten - 0.8 * changed * x.predator

    movement, params = jm.Emigration([0.0, "D"]), {"k": 4.0, "D": 0.3}
    return jm.Model(["prey", "predator"], jm.Flow(growth), movement, jm.ring(3), params)


def ricker(changed):
    local = jm.Map(lambda x, p: x.n * jnp.exp(changed * p.r * (1 - x.n)))
    return jm.Model(["n"], local, jm.Emigration(0.05), jm.chain(3), {"r": 3.0})


def lorenz(changed):
    """With no parameter at all."""

    def field(u, p):
        return 10 * (u.y - u.x), u.x * (28 - u.z) - u.y, u.x * u.y - changed * 8 / 3 * u.z

    return jm.Model(["x", "y", "z"], jm.Flow(field), signed=True)


def chaotic_run(m, seed):
    return jm.simulate(m, jm.perturb(m, [0.5], 0.1, seed=seed), np.arange(0, 120, 3))


def lorenz_exponents(m, seed):
    return jm.lyapunov(m, jm.perturb(m, [1, 1, 20], seed=seed), 100, count=3)


# For each store: the analysis, the model, the axes, and whether some chunks were removed.
SWEEPS = {
    "stability": (lambda m: jm.stability(m, [1.3, 1]), predation, {"k": [1, 2, 4, 6]}, True),
    "simulate": (
        lambda m: jm.simulate(m, jm.perturb(m, START, seed=2), np.linspace(0, 200, 9)),
        predation,
        {"k": [3.0, 5, 7], "D": [0.02, 1]},
        True,
    ),
    "chaotic-map": (chaotic_run, ricker, {"r": [3.0, 3.5], "seed": [0, 1]}, False),
    "chaotic-flow": (lorenz_exponents, lorenz, {"seed": [0, 1, 2]}, False),
    "exponent": (
        lambda m: jm.lyapunov(m, START, 100).exponents[0],
        predation,
        {"k": [3.0, 5, 6, 7]},
        False,
    ),
    "floquet": (lambda m: jm.floquet(m, [1.3, 1]), predation, {"k": [3.0, 5.5, 7]}, False),
    "attractor": (
        lambda m: jm.attractor(m, [[0.4, 0.5, 0.6]], 500),
        ricker,
        {"r": [1.5, 2.2, 2.6, 3.2]},
        False,
    ),
}


def swept(name, store=None, changed=1.0):
    analysis, model, over, _ = SWEEPS[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* members failed")
        return jm.sweep(analysis, model(changed), over, store, progress=False)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, (*_, unfinished) in SWEEPS.items():
            swept(name, Path(folder, f"{name}.zarr"))
            for path in sorted(Path(folder, f"{name}.zarr", "status").glob("c*"))[-1:] * unfinished:
                path.unlink()
        for path in sorted(Path(folder).rglob("*")):
            if path.is_file():
                archive.write(path, path.relative_to(folder))
