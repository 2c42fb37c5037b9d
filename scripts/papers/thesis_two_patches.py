"""Huang (2003), Figs. 2.1-2.3. Writes thesis-two-patches.png in the current folder."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmeta as jm

model = jm.catalogue.rosenzweig_macarthur(k=7.0, D=2.0, theta=1.0)
figure, (top, bottom) = plt.subplots(2, 3, figsize=(14, 9.5), layout="constrained")

found = jm.equilibria(model, 0, 10)
for stable, face in ((True, "black"), (False, "white")):
    prey = found.states[found.stable == stable, 0]
    top[0].scatter(*prey.T, c=face, edgecolors="black", label="stable" if stable else "unstable")
top[0].set(title="Fig. 2.1: nine equilibria", xlabel="prey in patch 0", ylabel="prey in patch 1")
top[0].legend(loc="center right")


def first(branch, kind, mode=None):
    return next(
        p for p in branch.points if p.kind == kind and p.feasible and mode in (None, p.mode)
    )


def curve(branch, kind, mode=None, rates=(0.005, 3)):
    return branch.follow(first(branch, kind, mode), "D", rates)


def shared_curves(theta):
    flat = jm.branch(model.with_params(theta=theta, D=0.05), None, "k", (1, 14))
    lone = jm.branch(model.with_params(theta=theta, D=0.5), [[3, 0], [1.5, 0.5]], "k", (1, 14))
    return {
        "l_s": curve(flat, "branch", 0),
        "H_s+": curve(flat, "hopf", 0),
        "H_s-": curve(flat, "hopf", 1),
        "l_b": curve(lone, "branch"),
        "H_b": curve(lone, "hopf"),
    }


flat = jm.branch(model.with_params(D=1.3), None, "k", (1, 14))
uneven = flat.switch(first(flat, "branch", 1))
edge = uneven.switch(first(uneven, "branch"))
mobile = {"l_sa": curve(flat, "branch", 1), "l_ba": curve(uneven, "branch")}
hopf = jm.branch(model, found.states[found.stable][0], "k", (1, 14))
mobile["H_a"] = curve(hopf, "hopf")
for ax, theta, curves in ((top[1], 0, shared_curves(0)), (top[2], 1, shared_curves(1) | mobile)):
    jm.plot.bifurcation_curves(list(curves.values()), list(curves), ax=ax)
    ax.set(title=f"Fig. 2.2: theta = {theta}", xlim=(0, 14), ylim=(0, 3))

k, D = first(mobile["H_a"], "zero_hopf").parameter
cycles = edge.switch(first(edge, "hopf"))
near = {name: curves[name] for name in ("l_ba", "H_a", "H_b")}
near["TC_b"] = curve(cycles, "branch", rates=(D + 0.005, 1.6))
jm.plot.bifurcation_curves(list(near.values()), list(near), ax=bottom[0])
bottom[0].set(
    title="Fig. 2.3: near the zero-Hopf point", xlim=(k - 1.5, k + 1.5), ylim=(D - 0.3, 1.6)
)

# The phase portraits, as orbits: a cycle inside, and one at the boundary.
inner, outer = first(uneven, "hopf").parameter, first(cycles, "branch").parameter
places = {"between H_a and TC_b": (inner + outer) / 2, "beyond TC_b": 2 * outer - inner}
for ax, (name, value) in zip(bottom[1:], places.items(), strict=True):
    start = first(uneven, "hopf").state + 0.05
    run = jm.simulate(model.with_params(k=value, D=1.3), start, np.linspace(0, 1500, 15001))
    rich = int(start[0].argmax())
    jm.plot.phase_portrait(run, ("prey", rich), ("prey", 1 - rich), ax=ax)
    ax.set_title(f"Fig. 2.3: k = {value:.2f}, D = 1.3, {name}")
figure.savefig("thesis-two-patches.png", dpi=75)
