"""Jansen & Lloyd (2000), Figs. 1-3. Writes jansen-lloyd.png in the current folder."""

import matplotlib.pyplot as plt
import numpy as np

import jaxmeta as jm

figure, (top, bottom) = plt.subplots(2, 3, figsize=(13, 8), layout="constrained")

# Fig. 1. The dispersal-driven window is only 0.002 wide in T_h, so the axis is narrow.
over = {"T_h": np.linspace(0.178, 0.182, 200), "m_Q": np.linspace(0.005, 2, 200)}
chains = {
    "(a) two patches": jm.chain(2).connectivity(),
    "(b) three patches": jm.chain(3).connectivity(),
    "(c) infinitely many": -np.geomspace(1e-3, 2, 120),
}
for ax, (name, modes) in zip(top, chains.items(), strict=True):
    found = jm.sweep(
        lambda m: jm.stability(m, connectivity=modes),
        jm.catalogue.disperser_pool(),
        over,
        keep=["verdict"],
    )
    jm.plot.stability_map(found, ax=ax).set_title(f"Fig. 1{name}")


# Fig. 2. The cycle through (peak, r) has that peak; find where a multiplier reaches -1.
def cycle(m, peak):
    return jm.floquet(m, (peak, 1.0), rtol=1e-9, atol=1e-30).transverse_growth


peaks, rates = np.linspace(8, 44, 37), np.geomspace(0.2, 20, 30)
growth = jm.sweep(cycle, jm.catalogue.lotka_volterra(), {"m_P": rates, "peak": peaks})[
    "value"
].values
first = (growth > 0).argmax(1)
highest = np.array(
    [
        np.interp(0, g[i - 1 : i + 1], peaks[i - 1 : i + 1])
        for g, i in zip(growth, first, strict=True)
    ]
)


def lowest(peak):
    """The same cycle's trough has the same H - mu ln H."""
    trough = 0 * peak
    for _ in range(30):
        trough = peak * np.exp((trough - peak) / 2)
    return trough


bottom[0].loglog(rates, highest, "k", rates, lowest(highest), "k")
bottom[0].set(title="Fig. 2", xlabel="m_P", ylabel="prey range of the largest stable cycle")

# Fig. 3. A mode acts as two patches do with the rate scaled by its eigenvalue.
lengths = np.arange(2, 31)
for ax, name, rate in zip(bottom[1:], "ab", (10, 0.25), strict=True):
    scaled = [rate * (1 - np.cos(np.pi * np.arange(1, n) / n)) for n in lengths]
    peak = np.array(
        [np.interp(np.log(m), np.log(rates), highest, left=np.inf).min() for m in scaled]
    )
    ax.plot(lengths, np.log(np.c_[peak, lowest(peak)]), "k.-")
    ax.hlines(np.log([highest.min(), lowest(highest.min())]), 2, 30, "grey", "dashed")
    ax.set(title=f"Fig. 3({name}) m_P = {rate}", xlabel="patches", ylabel="ln prey")

figure.savefig("jansen-lloyd.png", dpi=80)
