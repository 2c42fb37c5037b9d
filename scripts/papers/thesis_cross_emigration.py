"""Huang (2003), Figs. 3.1, 3.2 and 4.1. Writes thesis-cross-emigration.png in the current folder."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmeta as jm


def linear(x, p):
    return jnp.stack(x) * (p.a @ (jnp.stack(x) - 1))


def leaving(x, p):
    return jnp.exp(p.alpha * (x.v - 1)), p.m * jnp.exp(p.beta * (x.u - 1))


def critical_beta(m, sigma2, limits):
    return jm.critical(m, (1, 1), "beta", limits, connectivity=-sigma2[None])


# Neither caption gives m, and the printed matrix of Fig. 3.2 is unstable without dispersal.
figure = plt.figure(figsize=(11, 9), layout="constrained")
for place, title, a, m, alphas, limits in [
    (1, "Fig. 3.1: unstable above", [[-2, -0.4], [-0.5, -2]], 1, (0, 6), (-20, 200)),
    (2, "Fig. 3.2, repaired: stable below", [[1, -2], [1.5, -1.5]], 10, (0, 1), (-5, 0.9)),
]:
    params = {"a": a, "m": m, "alpha": 0, "beta": 0}
    model = jm.Model(("u", "v"), jm.Flow(linear), jm.Emigration(leaving), jm.ring(2), params)
    over = {"alpha": np.linspace(*alphas, 30), "sigma2": np.linspace(0.3, 2, 30)}
    edge = jm.sweep(lambda m, sigma2: critical_beta(m, sigma2, limits), model, over)
    ax = figure.add_subplot(2, 2, place, projection="3d")
    ax.plot_surface(*np.meshgrid(*over.values(), indexing="ij"), edge["value"], cmap="viridis")
    ax.set(title=title, xlabel="alpha", ylabel="sigma^2", zlabel="beta")

# rho is beta k / (alpha h).
thieves, prey = jm.catalogue.kleptoparasitism(k=0.4), np.linspace(0, 30, 121)
strengths = [0, 0.1, 0.5, 2]
share = jm.sweep(
    lambda m, prey: thieves.fast_state((prey, 10.0), beta=m.params["beta"]).densities[1] / 10,
    thieves.reduced(),
    {"prey": prey, "beta": strengths},
)["value"].values
for place, values, name in ((3, prey[:, None] * share, "catch"), (4, share, "share searching")):
    ax = figure.add_subplot(2, 2, place)
    ax.plot(prey, values, label=[f"rho = {rho}" for rho in strengths])
    ax.set(title=f"Fig. 4.1({'ab'[place - 3]})", xlabel="prey", ylabel=name)
ax.legend()
figure.savefig("thesis-cross-emigration.png", dpi=75)
