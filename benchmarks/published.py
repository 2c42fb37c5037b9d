"""Published models that no other benchmark uses, against the first release."""

import jax.numpy as jnp
import numpy as np
import release
from harness import median_difference

import jaxmeta as jm


def swept(analysis, model, side, **ranges):
    over = {name: np.linspace(*ends, side) for name, ends in ranges.items()}
    return jm.sweep(analysis, model, over, progress=False)["value"].values


def food_chain(side):
    """Hastings & Powell (1991), Ecology 72: 896. The mean top predator on a chain of 4."""

    def growth(x, p):
        grazed = 5 * x.plant * x.herbivore / (1 + p.b1 * x.plant)
        hunted = 0.1 * x.herbivore * x.predator / (1 + 2 * x.herbivore)
        return (
            x.plant * (1 - x.plant) - grazed,
            grazed - hunted - 0.4 * x.herbivore,
            hunted - 0.01 * x.predator,
        )

    species, params = ["plant", "herbivore", "predator"], {"b1": 3.0, "D": 0.1}
    movement = jm.Emigration(lambda x, p: (0.0, p.D, p.D))
    model = jm.Model(species, jm.Flow(growth), movement, jm.chain(4), params)
    start = np.outer([0.8, 0.2, 9.0], np.linspace(0.95, 1.05, 4))

    def analysis(m):
        return jm.simulate(m, start, np.linspace(0, 300, 31)).densities[:, 2].mean()

    return swept(analysis, model, side, b1=(2, 3), D=(0.01, 0.5))


def host_and_parasitoid(side):
    """Beddington, Free & Lawton (1975), Nature 255: 58. The largest exponent on a 4 x 4 lattice."""

    def generation(x, p):
        escaping = jnp.exp(-p.a * x.parasitoid)
        return x.host * jnp.exp(p.r * (1 - x.host)) * escaping, x.host * (1 - escaping)

    species, params = ["host", "parasitoid"], {"r": 1.0, "a": 3.0}
    model = jm.Model(species, jm.Map(generation), jm.Emigration([0.1, 0.4]), jm.lattice(4), params)
    start = np.random.default_rng(0).uniform(0.2, 0.5, (2, 16))

    def analysis(m):
        return jm.lyapunov(m, start, 1500, transient=500).exponents[0]

    return swept(analysis, model, side, r=(0.5, 2.2), a=(2, 4))


def dryland(side):
    """Klausmeier (1999), Science 284: 1826, on flat ground. The leading growth on a ring of 64."""

    def growth(x, p):
        uptake = x.water * x.plants**2
        return p.rain - x.water - uptake, uptake - 0.45 * x.plants

    movement, params = jm.Emigration(lambda x, p: (p.D, 1.0)), {"rain": 2.0, "D": 100.0}
    model = jm.Model(["water", "plants"], jm.Flow(growth), movement, jm.ring(64), params)

    def analysis(m):
        return jm.stability(m, [0.2 / m.params["rain"], 2 * m.params["rain"]]).leading_growth

    return swept(analysis, model, side, rain=(1, 3), D=(1, 500))


def measure(side=64):
    workloads = [
        (f"Food chain, chain of 4 x {side**2}", food_chain, side, 1e-3),
        (f"Host and parasitoid, 4 x 4 x {side**2}", host_and_parasitoid, side, 0.01),
        (f"Dryland, ring of 64 x {(8 * side) ** 2}", dryland, 8 * side, 1e-9),
    ]
    yield from release.races(workloads, 2, median_difference)
