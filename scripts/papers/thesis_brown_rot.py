"""Huang (2003), Figs. 6.2-6.5, without the field counts. Writes thesis-brown-rot.png here.

The thesis gives no i, beta, m0 or E3; the catalogue's values are an illustration, not a fit. The
inoculum counts as infected on day 0, without which the printed equations never start.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxmeta as jm

figure, axes = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")
season, inoculum, cracks, speeds, row, orchard = axes.flat
even, days = jm.catalogue.peach_brown_rot(jm.chain(1)), np.arange(161)
over = {"m0": [1e-4, 1e-3, 0.01, 0.1], "E3": [0.05, 0.1, 0.2, 0.3]}
runs = jm.sweep(lambda m, m0: jm.simulate(m, m0, days), even, over).densities.squeeze()
season.plot(days, runs.sel(m0=0.01, E3=0.1))
inoculum.plot(days, runs.sel(E3=0.1).T, label=[f"m0 = {v:g}" for v in over["m0"]])
cracks.plot(days, runs.sel(m0=0.01).T, label=[f"E3 = {v:g}" for v in over["E3"]])
for ax, number in ((season, 2), (inoculum, 3), (cracks, 4)):
    ax.set(title=f"Fig. 6.{number}", xlabel="day", ylabel="infected a square metre")

# With a mean infectious time and a kernel's standard deviation of 1, all is in scaled units.
scaled = jm.catalogue.peach_brown_rot(jm.line(40, 200, jm.kernels.Bessel(0.5**0.5)), beta=2.0)
over = {"E3": np.linspace(0.0101, 0.3, 100), "p3": [0, 0.5, 1, 2]}
found = jm.sweep(
    lambda m: {"c": jm.spread_speed(m, time=100).speed, "R0": jm.reproduction_number(m, time=100)},
    scaled,
    over,
)
speeds.plot(found.R0, found.c, label=[f"scaled latency {v:g}" for v in over["p3"]])
speeds.set(title="Fig. 6.5", xlabel="R0", ylabel="scaled speed")
for ax in (inoculum, cracks, speeds):
    ax.legend()

model = jm.catalogue.peach_brown_rot(E3=0.2)
jm.plot.space_time(jm.simulate(model, 1.0 * (abs(model.space.positions) < 0.5), days), ax=row)
row.set_title("Spread from a focus along a row")
model = jm.catalogue.peach_brown_rot(
    jm.plane(48, 64, jm.kernels.Bessel(1.0), edges="absorbing"), E3=0.2
)
run = jm.simulate(model, 1.0 * (np.hypot(*model.space.positions) < 1), [0, 160])
jm.plot.snapshot(run, ax=orchard)
figure.savefig("thesis-brown-rot.png", dpi=80)
