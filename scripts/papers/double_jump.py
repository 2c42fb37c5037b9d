"""Huang, Diekmann & van den Bosch (2003), Figs. 1-3. Writes double-jump.png in the current folder."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmeta as jm


def linear(x, p):
    return jnp.stack(x) * (jnp.array([[1, -2], [1.5, -1.5]]) @ (jnp.stack(x) - 1))


figure, (top, bottom) = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
jumps = jm.DoubleJump(("m1", "m2"), ("phi1", "phi2"))
params = {"m1": 0.2, "m2": 1, "phi1": 0, "phi2": 0}
model = jm.Model(("u", "v"), jm.Flow(linear), jumps, jm.ring(2), params)
rates, modes = np.linspace(0.005, 0.35, 70), [-0.5, -1.0, -1.5]
edge = jm.sweep(
    lambda m, mode: jm.critical(m, (1, 1), "m2", (0.01, 1000), connectivity=mode[None]),
    model,
    {"mode": modes, "phi1": [0, 1], "phi2": [0, 1], "m1": rates},
)["value"]
for ax, mode in zip(top, modes, strict=True):
    for (i, j), style in zip(np.ndindex(2, 2), ("-", "--", "-.", ":"), strict=True):
        ax.plot(rates, edge.sel(mode=mode, phi1=i, phi2=j), style, label=f"phi = ({i}, {j})")
    ax.set(
        title=f"Fig. 1: eigenvalue {mode}; unstable above", xlabel="m1", ylabel="m2", ylim=(0, 8)
    )
top[0].legend()

density = np.linspace(0, 5, 201)
for ax, sign in zip(bottom, (1, -1), strict=False):
    for theta in (1, 2, 5, 20):
        ax.plot(density, jm.hill(density, 2, sign * theta), label=f"theta = {theta}")
    ax.set(title="Fig. 2", xlabel="density", ylabel="chance of a second jump")
bottom[0].legend()

flat = jm.branch(jm.catalogue.competition_double_jump(theta=5), None, "theta", (0, 15))
jm.plot.bifurcation_diagram([flat, flat.switch(flat.points[0])], "v", ax=bottom[2])
bottom[2].set_title("Fig. 3")
figure.savefig("double-jump.png", dpi=80)
