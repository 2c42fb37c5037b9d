"""Mendez et al. (2012), Figs. 1-3. Writes mendez.png in the current folder.

Fig. 1's printed alpha = 2.2 and 3 with beta = 1 give a negative jump rate, so it is drawn with
beta = 0.45 and r = 0.1, which show the same three cases. Fig. 2's left panel takes r tau = 0.5.
"""

import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmeta as jm

figure, (top, bottom) = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
spaces = {
    "Gaussian": jm.line(16, 48, jm.kernels.Gaussian(1.0)),
    "Laplace": jm.line(16, 48, jm.kernels.Laplace(0.5**0.5)),
}
for ax, alpha in zip(top, (1.1, 1.22, 1.3), strict=True):
    models = {name: jm.catalogue.aggregating_rate(s, alpha=alpha) for name, s in spaces.items()}
    for name, model in ({"diffusion": jm.diffusion_limit(models["Gaussian"])} | models).items():
        found = jm.dispersion(model, None, np.linspace(0, 4, 101))
        jm.plot.dispersion_relation(found, label=name, ax=ax)
    ax.set(title=f"Fig. 1: alpha = {alpha}", ylim=(-0.3, 0.3))
top[0].legend()


def simulated(m):
    run = jm.simulate(m, jm.perturb(m, [1.0], 1e-6), jnp.array([0, 15, 30]) / m.params["r"] ** 0.5)
    spread = run.densities.std(2)[:, 0]
    return {"unstable": (spread[2] > 1e-3) | (spread[2] > jnp.maximum(spread[1], 1e-7))}


def ill_posed(m):
    run = jm.simulate(m, jm.perturb(m, [1.0], 1e-6), [0, 1])
    return {"unstable": run.status == jm.Status.ILL_POSED, "status": 0}


def boundary(ax, analysis, model, over, colour):
    """Where the simulations change sides, to within the bar."""
    found = jm.sweep(analysis, model, over).unstable.values
    x, y = map(np.asarray, over.values())
    first, step = found.argmax(1), y[1] - y[0]
    ax.errorbar(
        x[first > 0], y[first[first > 0]] - step / 2, step / 2, fmt="o", color=colour, mfc="none"
    )


def predicted(ax, model, over, colour, label):
    grid = jm.sweep(
        lambda m: jm.dispersion(m, None, np.geomspace(0.01, 100, 400)),
        model,
        over,
        keep=["leading_growth"],
    )
    ax.contour(*over.values(), grid.leading_growth.T, [0], colors=colour)
    ax.plot([], [], colour, label=label)


# Members whose jump rate is negative fail, and leave the grey region empty.
warnings.filterwarnings("ignore", ".*members failed", jm.JaxmetaWarning)
betas, alphas = np.linspace(0.05, 1.1, 106), np.linspace(0.5, 2.2, 171)
for ax, r in zip(bottom, (0.5, 0.1), strict=False):
    model = jm.catalogue.aggregating_rate(spaces["Gaussian"], r=r)
    for one, run, colour, label in (
        (jm.diffusion_limit(model), ill_posed, "C0", "diffusion: ill-posed above"),
        (model, simulated, "C1", "dispersal: unstable above"),
    ):
        predicted(ax, one, {"beta": betas, "alpha": alphas}, colour, label)
        boundary(ax, run, one, {"beta": np.arange(0.2, 0.9, 0.1), "alpha": alphas[::2]}, colour)
    ax.fill_between(betas, 2 * betas**0.5, 2.2, color="0.85", zorder=3, label="negative jump rate")
    ax.set(title=f"Fig. 2: r tau = {r}", xlabel="beta", ylabel="alpha")
bottom[0].legend(loc="lower right")

over = {"r": np.linspace(0.02, 1, 50), "n": np.linspace(0.5, 6.5, 61)}
for (name, space), colour in zip(spaces.items(), ("C1", "C2"), strict=True):
    predicted(bottom[2], jm.catalogue.aggregating_kernel(space), over, colour, name)
    fine = jm.catalogue.aggregating_kernel(jm.line(14, 64, space.kernel))
    boundary(
        bottom[2], simulated, fine, {"r": [0.2, 0.5, 0.8], "n": np.arange(1.6, 6, 0.25)}, colour
    )
predicted(bottom[2], jm.diffusion_limit(fine), over, "C0", "diffusion")
bottom[2].set(
    title="Fig. 3: unstable above; circles are simulated", xlabel="r / lambda", ylabel="n"
)
bottom[2].legend()
figure.savefig("mendez.png", dpi=80)
