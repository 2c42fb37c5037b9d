"""What each hand-written kernel gains: the same sweep, with the library's way put in its place."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import ode
import optimistix as optx
import stability
from harness import Baseline, race

import jaxmeta as jm
from jaxmeta._analysis.equilibria import equilibrium
from jaxmeta._compiler import lanes
from jaxmeta._sweep import program
from jaxmeta._system import integrate


def patched(function, *patches):
    def run():
        with mock.patch.object(*patches):
            return function()

    return run


class PlainVmap(lanes.Lanes):
    def run(self, jaxpr, inputs, varies, widen, constants):
        def member(*values):
            return jax.core.eval_jaxpr(jaxpr, constants, *values)

        return jax.vmap(member, -1, -1)(*inputs)


def under_plain_vmap(function):
    """Compiled code is found by the program alone, so this side needs a store of its own."""
    own = type(program._compiled)()
    return patched(patched(function, program, "Lanes", PlainVmap), program, "_compiled", own)


def flat_equilibria(find):
    def analysis(m):
        return find(m, jnp.array([3.0, 1.5, 4.0]))[0]

    over = stability.pool_axes(256)
    return jm.sweep(analysis, stability.POOL, over, progress=False)["value"].values


def with_optimistix(model, guess):
    def equations(x, _):
        return equilibrium.flat_residual(model, x) / x

    return optx.root_find(equations, optx.Newton(1e-10, 1e-10), guess, throw=False).value


def summaries(patches):
    model, x0 = jm.catalogue.rosenzweig_macarthur(jm.ring(patches)), ode.start(patches)

    def analysis(m):
        run = jm.simulate(m, x0, np.linspace(0, ode.END, 201), rtol=ode.RTOL, atol=ode.ATOL)
        return jm.summarise(run).amplitude

    return jm.sweep(analysis, model, ode.axes(ode.SIZES[patches]), progress=False)["value"].values


def measure():
    for name, flows in {
        "ring of 2, 201 outputs": lambda: summaries(2),
        "ring of 2": lambda: ode.with_jaxmeta(2, 8192),
        "ring of 16": lambda: ode.with_jaxmeta(16, 2048),
    }.items():
        baselines = [
            Baseline(
                "diffeqsolve's loop",
                patched(flows, integrate, "in_sweep", lambda: False),
                1.5,
                repeats=3,
            ),
            Baseline("vmap in place of lanes", under_plain_vmap(flows), repeats=3),
        ]
        yield from race(f"Kernels, {name}", flows, baselines, 1e-6, ode.typical_difference)
    yield from race(
        "Kernels, equilibrium",
        lambda: flat_equilibria(lambda m, x: equilibrium.find_equilibrium(m, x)[0]),
        [Baseline("optimistix Newton", lambda: flat_equilibria(with_optimistix), repeats=2)],
        np.finfo(float).eps ** 0.5,
    )
