"""Silva & Giordani (2008), Figs. 1-8. Writes silva-giordani.png in the current folder."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmeta as jm

ricker, ages = jm.catalogue.hierarchical_ricker, jm.catalogue.age_structured
figure, grid = plt.subplots(4, 4, figsize=(17, 15), layout="constrained")
panels = iter(grid.flat)


def settled(model, length, x0=None):
    rest = jm.stability(model).equilibrium
    x0 = x0 or jm.perturb(model, rest, 0.02, seed=1)
    start = jm.simulate(model, x0, [0, 20_000]).densities[-1]
    return jm.simulate(model, start, np.arange(length)), rest


def with_slopes(m, growth_slope, dispersal_slope):
    """The paper's axes: the first species' slopes of growth and of emigrants at equilibrium."""
    return m.with_params(r1=1 - growth_slope, beta=4 * dispersal_slope / m.params["mubar"] - 2)


slopes = {"dispersal_slope": np.linspace(-4, 5, 150), "growth_slope": np.linspace(-0.99, 0.99, 100)}
found = jm.sweep(
    lambda m, growth_slope, dispersal_slope: jm.stability(
        with_slopes(m, growth_slope, dispersal_slope)
    ),
    ricker(jm.ring(3), r2=2.5),  # The second species is then superstable, and out of the picture.
    slopes,
)
jm.plot.stability_map(found, ax=next(panels)).set_title("Fig. 1")

ax, x = next(panels), np.linspace(0, 2, 200)
for beta in (10, -10):
    ax.plot(x, 0.9 / (1 + np.exp(beta * (1 - x))), label=f"beta = {beta}")
ax.set(title="Fig. 2", xlabel="density", ylabel="fraction that leaves")
ax.legend()

# As printed, Fig. 3(a) has period 6. The paper's period 4 needs each midpoint at its equilibrium.
for name, model in {
    "a": ricker(r1=0.05, r2=3.0095, beta=100, midpoint2=0.4),
    "b": ricker(),
}.items():
    ax = next(panels)
    ax.plot(settled(model, 40)[0].densities[:, 1, 0], "k.-")
    ax.set(title=f"Fig. 3({name})", xlabel="time", ylabel="x2")


def exponent(m, growth_slope, dispersal_slope):
    m = with_slopes(m, growth_slope, dispersal_slope)
    return jm.lyapunov(m, jm.perturb(m, (1, 0.4), 0.02), 2000, transient=1000)


slopes["dispersal_slope"] = np.linspace(-25, 25, 150)
for name, most in zip("ab", (0.43, 0.9), strict=True):
    found = jm.sweep(exponent, ricker(jm.ring(3), r2=3.0095, mubar=most), slopes)
    jm.plot.exponent_map(found, ax=next(panels)).set_title(f"Fig. 4({name}): red is chaos")

for name, params in {
    "a": {"r1": 0.5, "beta": 100},
    "b": {"r1": 1.05, "r2": 3.0095, "beta": -100},
}.items():
    run, rest = settled(ricker(jm.ring(10), **params), 60)
    jm.plot.above_equilibrium(run, rest, ax=next(panels)).set_title(f"Fig. 5({name})")

# The captions of Figs. 6 and 7 omit p1 and alpha. The defaults, 0.9 and ln(3.9) / 3.9, are inferred.
for name, beta in zip("ab", (-22.05, -23), strict=True):
    jm.plot.phase_portrait(settled(ages(beta=beta), 5000)[0], ax=next(panels)).set_title(
        f"Fig. 6({name})"
    )
# At beta = 47 about half of the starts reach an uneven fixed point; this one is chaotic.
x0 = [[1.01, 0.99, 1.003], [0.9, 0.91, 0.895]]
for name, beta in zip("ab", (-23, 47), strict=True):
    jm.plot.above_equilibrium(*settled(ages(beta=beta), 60, x0), ax=next(panels)).set_title(
        f"Fig. 7({name})"
    )


def juveniles_move(m, m1, H, dispersal_slope):
    """H is ln R0, and m1 the juveniles' share of R0."""
    young = H * jnp.exp(-H)
    fertility = {"g1": m1 * jnp.exp(H), "g2": 2 * (1 - m1) * jnp.exp(H)}
    return jm.stability(
        m.with_params(midpoint1=young, beta=(4 * dispersal_slope - 2) / young, **fertility)
    )


over = {
    "m1": [0.5, 0.8, 1],
    "dispersal_slope": np.linspace(-4, 5, 150),
    "H": np.linspace(0.02, 3.3, 120),
}
found = jm.sweep(juveniles_move, ages(p1=0.5, alpha=1, mubar1=1, mubar2=0), over, keep=["verdict"])
for name, m1 in zip("abc", over["m1"], strict=True):
    jm.plot.stability_map(found.sel(m1=m1), ax=next(panels)).set_title(f"Fig. 8({name}) m1 = {m1}")
next(panels).remove()
figure.savefig("silva-giordani.png", dpi=65)
