"""Pictures of simulations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from .._space.base import Space
from .._space.continuum import Continuum
from .._space.landscape import Landscape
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
    legend_below(ax)
    return ax


def space_time(run: Any, species: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One species' density, the first by default, over time and patches."""
    densities, times = densities_of(run), read(run, "times", "jm.simulate")
    index, name = species_index(run, species)
    ax, space = axes(ax), getattr(run, "_space", None)
    on_line = isinstance(space, Continuum) and len(space.shape) == 1
    drawn = ax.pcolormesh(
        cell_edges(times),
        cell_edges(np.asarray(space.positions) if on_line else np.arange(densities.shape[2])),  # type: ignore[union-attr]
        densities[:, index].T,
        rasterized=True,
    )
    ax.figure.colorbar(drawn, ax=ax, label=plain(name))
    ax.set(xlabel="time", ylabel="x" if on_line else "patch")
    ax.yaxis.set_major_locator(MaxNLocator(integer=not on_line))
    return ax


def snapshot(
    run: Any,
    species: str | None = None,
    *,
    time: float | None = None,
    space: Space | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One species over the space, at the output nearest to `time`; the last by default.

    A member of a sweep does not hold its `space`, so pass that too.
    """
    times, (index, name) = read(run, "times", "jm.simulate"), species_index(run, species)
    at = len(times) - 1 if time is None else abs(times - time).argmin()
    u, ax = densities_of(run)[at, index], axes(ax)
    where: Any = space or getattr(run, "_space", None)
    continuous, shape = isinstance(where, Continuum), getattr(where, "shape", ())
    ax.set_title(f"time {times[at]:g}")
    drawn: Any
    if isinstance(where, Landscape) and where.coordinates.shape[1] == 2:
        sizes = np.asarray(where.sizes)
        drawn = ax.scatter(
            where.coordinates[:, 0], where.coordinates[:, 1], c=u, s=8 + 120 * sizes / sizes.max()
        )
    elif len(shape) == 2:
        x, y = np.asarray(where.positions) if continuous else np.indices(shape)[::-1]
        drawn = ax.pcolormesh(*(v.reshape(shape) for v in (x, y, u)), rasterized=True)
    else:
        ax.plot(
            where.positions if continuous else np.arange(len(u)), u, "-" if continuous else ".-"
        )
        ax.set(xlabel="x" if continuous else "patch", ylabel=plain(name))
        return ax
    ax.figure.colorbar(drawn, ax=ax, label=plain(name))
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    return ax


def phase_portrait(
    run: Any,
    x: str | tuple[str, int] | None = None,
    y: str | tuple[str, int] | None = None,
    *,
    after: float = -np.inf,
    ax: Axes | None = None,
) -> Axes:
    """One density against another, from time `after` on: a line for a flow, dots for a map.

    `x` and `y` name a species in the first patch, or are (species, patch). They default to the
    first two species, or else to the first two patches.
    """
    densities = densities_of(run)[read(run, "times", "jm.simulate") >= after]
    names, patches = np.asarray(run.species).tolist(), densities.shape[2]
    ax, values, labels = axes(ax), [], []
    for given in (x or names[0], y or (names[1] if len(names) > 1 else (names[0], 1))):
        name, patch = (given, 0) if isinstance(given, str) else given
        if not 0 <= patch < patches:
            raise ValueError(f"there is no patch {patch}; choose from 0 to {patches - 1}.")
        values.append(densities[:, species_index(run, name)[0], patch])
        labels.append(plain(name) + f" in patch {patch}" * (patches > 1))
    if getattr(run, "dynamics", "flow") == "map":
        few = len(np.unique(values[0].round(6))) < 50
        ax.plot(*values, ".", color=COLOURS[0], markersize=9 if few else 1.5, rasterized=True)
    else:
        ax.plot(*values, color=COLOURS[0], linewidth=0.8)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax


def above_equilibrium(
    run: Any, equilibrium: Any, *, after: float = -np.inf, ax: Axes | None = None
) -> Axes:
    """Black where a density is above `equilibrium`. Each patch has a row for each species."""
    times, densities = read(run, "times", "jm.simulate"), densities_of(run)
    late, (k, n) = times >= after, densities.shape[1:]
    level = np.asarray(equilibrium, float)
    if level.shape not in ((k,), (k, n)):
        raise ValueError(f"equilibrium has shape {level.shape}; give ({k},) or ({k}, {n}).")
    above = np.where(np.isnan(densities), np.nan, densities > level.reshape(k, -1))[late]
    ax = axes(ax)
    ax.pcolormesh(
        cell_edges(times[late]),
        np.arange(k * n + 1) / k - 0.5,
        above.transpose(2, 1, 0).reshape(k * n, -1),
        cmap=ListedColormap(["white", "black"]).with_extremes(bad="#999999"),
        vmin=0,
        vmax=1,
        rasterized=True,
    )
    ax.set(xlabel="time", ylabel="patch")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
