"""Pictures of cycles, chaos and synchrony."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.patches import Patch

from .._results.verdicts import Motion
from .._space.base import Space
from ._common import (
    BLUE,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    axes,
    is_geometric,
    legend_below,
    plain,
    read,
    species_index,
)
from ._sweeps import code_map, sweep_map

_MOTIONS = {
    Motion.EXTINCT: ("extinct", "#222222"),
    Motion.FIXED: ("fixed", "#eef3f6"),
    Motion.PERIODIC: ("periodic", SKY),
    Motion.QUASIPERIODIC: ("quasi-periodic", GREEN),
    Motion.CHAOTIC: ("chaotic", RED),
    Motion.DIVERGED: ("diverged", PURPLE),
    Motion.UNSETTLED: ("unsettled", ORANGE),
    Motion.FAILED: ("no result (see status)", "#999999"),
}


def attractor_map(
    dataset: xr.Dataset, x: str | None = None, y: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The kind of attractor over two swept names; over one, the exponent too."""
    return code_map(dataset, "kind", _MOTIONS, "exponent", x, y, ax)


def exponent_map(
    dataset: xr.Dataset, x: str | None = None, y: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The largest exponent of a sweep of `lyapunov` or `attractor`; of `synchrony`, the transverse."""
    for name in ("transverse_exponent", "exponents", "exponent"):
        if isinstance(dataset, xr.Dataset) and name in dataset.data_vars:
            largest = (
                dataset[name].isel(exponent=0)
                if "exponent" in dataset[name].dims
                else dataset[name]
            )
            label = "transverse_exponent" if name.startswith("trans") else "largest_exponent"
            return sweep_map(largest.to_dataset(name=label), label, x, y, ax=ax, centred=True)
    raise ValueError("this plot needs a sweep of jm.lyapunov, jm.synchrony or jm.attractor.")


def orbit_diagram(
    dataset: xr.Dataset,
    species: str | None = None,
    *,
    patch: int = 0,
    after: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """From a sweep of `simulate` over one name: a map's values, or a flow's peaks and troughs.

    They are taken from time `after` on, or else from the second half.
    """
    swept = list(dataset["status"].dims) if isinstance(dataset, xr.Dataset) else []
    if len(swept) != 1 or "densities" not in dataset:
        raise ValueError(
            "this plot needs a sweep of jm.simulate over one name; use .sel on others."
        )
    index, name = species_index(dataset, species)
    times, along = dataset["time"].values, dataset[swept[0]].values
    late = times >= ((times[0] + times[-1]) / 2 if after is None else after)
    values = dataset["densities"].isel(species=index, patch=patch, time=late).values
    if dataset.attrs.get("dynamics") == "flow":
        a, b, c = values[:, :-2], values[:, 1:-1], values[:, 2:]
        turning = (b - a) * (c - b) < 0
        tips = b - (c - a) ** 2 / (8 * np.where(turning, a - 2 * b + c, 1))
        at_rest = np.where(turning.any(1), np.nan, values[:, -1])
        values = np.c_[np.where(turning, tips, np.nan), at_rest]
    ax = axes(ax)
    shown = np.isfinite(values)
    places = np.broadcast_to(along[:, None], values.shape)
    size = 1 if len(along) > 150 else 3
    ax.plot(
        places[shown],
        values[shown],
        ".",
        color="black",
        markersize=size,
        markeredgewidth=0,
        rasterized=True,
    )
    ax.set(
        xlabel=plain(swept[0]),
        ylabel=plain(name),
        xscale="log" if is_geometric(along) else "linear",
    )
    return ax


def master_stability(result: Any, space: Space | None = None, *, ax: Axes | None = None) -> Axes:
    """The exponent over real or complex connectivity, with a space's modes marked on it."""
    values, exponents = (
        read(result, name, "jm.synchrony") for name in ("connectivity", "exponents")
    )
    values = values.reshape(-1, len(exponents))[0]
    modes = np.zeros(0) if space is None else np.asarray(space.connectivity())[1:]
    ax, finite = axes(ax), np.isfinite(exponents)
    if values.imag.any():
        exponents = np.where(finite, exponents, exponents[finite].min())
        # A mode and its conjugate grow alike.
        both, first = np.unique(np.r_[values, values.conj()], return_index=True)
        points = both.real, both.imag, np.tile(exponents, 2)[first]
        drawn = ax.tripcolor(
            *points, cmap="RdBu_r", norm=CenteredNorm(), shading="gouraud", rasterized=True
        )
        if exponents.min() < 0 < exponents.max():
            ax.tricontour(*points, levels=[0], colors="black", linewidths=1)
        ax.figure.colorbar(drawn, ax=ax, label="exponent")
        ax.plot(modes.real, modes.imag, "o", color="black")
        ax.set(xlabel="connectivity eigenvalue, real part", ylabel="imaginary part", aspect="equal")
        return ax
    order = np.argsort(values.real)
    along, exponents = values.real[order], exponents[order]
    ax.axhline(0, color="black", linewidth=0.5)
    ax.plot(along, exponents, color="black", marker="." if len(along) <= 40 else None)
    heights = np.interp(modes.real, along, exponents, np.nan, np.nan)
    if len(modes):
        ax.scatter(modes.real, heights, c=np.where(heights > 0, RED, BLUE), zorder=3)
        legend_below(
            ax,
            [
                Patch(color=BLUE, label="a mode that decays"),
                Patch(color=RED, label="one that grows"),
            ],
        )
    ax.set(xlabel="connectivity eigenvalue", ylabel="exponent")
    return ax
