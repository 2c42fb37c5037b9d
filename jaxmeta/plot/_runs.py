"""Pictures of simulations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._common import COLOURS, axes, cell_edges, legend_below, plain, read, species_index

_MOST_LINES = 40


def densities_of(run: Any) -> np.ndarray:
    """A run's densities, without the patches that a sweep over counts added."""
    densities = read(run, "densities", "jm.simulate")
    return densities[:, :, ~np.isnan(densities[0]).all(0)]


def time_series(run: Any, species: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The mean density of one species or of all against time, with up to 40 patches faint behind."""
    densities, times = densities_of(run), read(run, "times", "jm.simulate")
    ax = axes(ax)
    for name in np.asarray(run.species).tolist() if species is None else [species]:
        index, _ = species_index(run, name)
        colour, own = COLOURS[index % len(COLOURS)], densities[:, index]
        ax.plot(
            times,
            own[:, :: -(-own.shape[1] // _MOST_LINES)],
            color=colour,
            linewidth=0.6,
            alpha=0.3,
        )
        ax.plot(times, own.mean(1), color=colour, linewidth=1.8, label=plain(name))
    ax.set(xlabel="time", ylabel="density", xlim=(times[0], times[-1]))
    legend_below(ax, columns=4)
    return ax


def space_time(run: Any, species: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One species' density, the first by default, over time and patches."""
    densities, times = densities_of(run), read(run, "times", "jm.simulate")
    index, name = species_index(run, species)
    ax = axes(ax)
    drawn = ax.pcolormesh(
        cell_edges(times),
        cell_edges(np.arange(densities.shape[2])),
        densities[:, index].T,
        rasterized=True,
    )
    ax.figure.colorbar(drawn, ax=ax, label=plain(name))
    ax.set(xlabel="time", ylabel="patch")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
