"""Pictures of fits against their data."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy import stats

from .._fitting.censuses import CensusLikelihood
from .._fitting.counts import CountLikelihood
from .._fitting.distances import DistanceLikelihood
from .._fitting.parameters import Values
from .._fitting.result import Fit
from ._common import COLOURS, axes, legend_below, listed, plain

_Points: TypeAlias = Float[np.ndarray, " point"]

_GREY = "#777777"


def _empirical(fit: Fit) -> tuple[_Points, _Points]:
    """Distances, and the share of the data up to each.

    Turnbull's (1976) iteration shares each range's weight among the far ends that lie within it.
    """
    low, high, weights = (fit._arguments[name] for name in ("distances", "upper", "weights"))
    low, high, weights = (v[weights > 0] for v in (low, high, weights))
    ends = np.unique(high)
    last = np.searchsorted(ends, high) + 1
    first = np.minimum(np.searchsorted(ends, low, "right"), last - 1)
    shares = np.full(len(ends), 1 / len(ends))
    for _ in range(200 if (low < high).any() else 1):
        below = np.append(0, shares.cumsum())
        each = weights / (below[last] - below[first]) / weights.sum()
        shares *= (
            np.bincount(first, each, len(below)) - np.bincount(last, each, len(below))
        ).cumsum()[:-1]
    return ends[ends < np.inf], shares.cumsum()[ends < np.inf]


def _curve(fit: Fit, values: Values, r: _Points, tail: bool) -> Float[Array, " point"]:
    """What the distances or counts should show at `r`, for these values of the parameters."""
    likelihood = fit._required_setup().likelihood
    if isinstance(likelihood, CountLikelihood):
        released = likelihood.strengths.sum() * {**likelihood.fixed, **values}["amplitude"]
        return released * likelihood.kernel_at(values).spatial_density(r)
    if not isinstance(likelihood, DistanceLikelihood):
        raise TypeError("a fit of a model has no curve against distance; plot it by itself.")
    kernel = likelihood.kernel_at(values)
    if likelihood.limit is None:
        return kernel.survival(r) if tail else kernel.distance_density(r)
    # The mean over a sample of the limits, of the kernel cut off at each.
    limits = np.quantile(np.asarray(fit._arguments["limit"]), np.linspace(0, 1, 21))[:, None]
    found = kernel.cdf(limits) - kernel.cdf(r)[None] if tail else kernel.distance_density(r)[None]
    return (found * (r[None] < limits) / kernel.cdf(limits)).mean(0)


def _draw_data(ax: Axes, fit: Fit, tail: bool) -> tuple[_Points, _Points, str]:
    """Draw the distances or counts; give their places, their heights, and what those mean."""
    data = fit._arguments
    if fit._kind == "counts":
        x, y = data["distances"][:, 0], data["counts"] / data["effort"]
        ax.plot(x, y, "o", color=_GREY, markersize=4, label="data")
        return x, y, "count a unit of effort"
    x, below = _empirical(fit)
    if tail:
        y = np.where(below < 1 - 1e-9, 1 - below, 0)
        ax.plot(x[y > 0], y[y > 0], ".", color=_GREY, label="data")
        return x, y, "share that went further"
    if (data["upper"] > data["distances"]).mean() > 0.5:
        edges = np.append(data["distances"].min(), x)  # the data's own bins
    else:
        edges = np.linspace(0, x[-1], 8 + int(min(len(x), 1600) ** 0.5))
    up_to_edges = np.append(0, below)[np.searchsorted(x, edges[1:], "right")]
    y = np.diff(up_to_edges, prepend=0) / np.diff(edges)
    ax.stairs(y, edges, fill=True, color="#cccccc", label="data")
    return x, y, "density of distance"


def _against_distance(fits: Fit | Sequence[Fit], tail: bool, band: bool, ax: Axes | None) -> Axes:
    fits, ax = listed(fits, Fit, "a fit function"), axes(ax)
    first = fits[0]
    if first._kind == "model" or first._arguments["distances"].shape[1:] > (1,):
        return _against_expected(fits, tail, ax)
    x, y, label = _draw_data(ax, first, tail)
    r = np.linspace(0.002, 1.02, 200) * x.max()
    for i, fit in enumerate(fits):
        name = plain(fit.family) + " (not converged)" * (not fit.converged)
        ax.plot(
            r,
            _curve(fit, fit.params, r, tail),
            "-" if i < 6 else "--",
            color=COLOURS[i % 6],
            label=name,
        )
    if band and first.converged:
        draws = {name: column.to_numpy() for name, column in first.bootstrap(200).items()}
        low, high = np.quantile(
            jax.lax.map(lambda v: _curve(first, v, r, tail), draws), [0.025, 0.975], 0
        )
        ax.fill_between(r, low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="95% band")
    limits = (y[y > 0].min() / 5, 2 * y.max()) if tail else (0, 1.4 * y.max())
    ax.set(
        xlabel="distance",
        ylabel=label,
        yscale="log" if tail else "linear",
        ylim=limits,
        xlim=(0, r[-1]),
    )
    legend_below(ax)
    return ax


def _means(fit: Fit) -> tuple[_Points, _Points]:
    """The expected and the observed value of each count or census."""
    likelihood = fit._required_setup().likelihood
    if not isinstance(likelihood, CountLikelihood | CensusLikelihood):
        raise TypeError("a fit of distances has no expected counts; plot it by itself.")
    return np.asarray(likelihood.expected(fit.params)), np.asarray(likelihood.observed)


def _against_expected(fits: list[Fit], tail: bool, ax: Axes) -> Axes:
    for i, fit in enumerate(fits):
        ax.plot(*_means(fit), ".", color=COLOURS[i % 6], alpha=0.5, label=plain(fit.family))
    ends = np.nanmin(_means(fits[0])), np.nanmax(_means(fits[0]))
    ax.plot(ends, ends, color="black", linewidth=0.6)
    scale = "symlog" if tail else "linear"
    ax.set(xlabel="expected", ylabel="observed", xscale=scale, yscale=scale)
    legend_below(ax)
    return ax


def fit_curves(fits: Fit | Sequence[Fit], *, band: bool = True, ax: Axes | None = None) -> Axes:
    """The data and each fit against distance, with a 95% bootstrap band about the first.

    For a model, or many sources, it shows observed against expected values.
    """
    return _against_distance(fits, False, band, ax)


def fit_tails(fits: Fit | Sequence[Fit], *, band: bool = True, ax: Axes | None = None) -> Axes:
    """As `fit_curves`, on a log scale: the share beyond each distance, or the counts."""
    return _against_distance(fits, True, band, ax)


def fit_quantiles(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """A Q-Q plot: distances against the fit's quantiles, or quantile residuals against normal ones."""
    (fit,), ax = listed([fit], Fit, "a fit function"), axes(ax)
    likelihood, data = fit._required_setup().likelihood, fit._arguments
    if isinstance(likelihood, DistanceLikelihood):
        y, below = _empirical(fit)
        # An exact distance is plotted at the middle of its step.
        exact = np.isin(y, data["distances"][data["distances"] == data["upper"]])
        below = below - exact * np.diff(below, prepend=0) / 2
        kernel = likelihood.kernel_at(fit.params)
        seen = 1 if data["limit"] is None else kernel.cdf(data["limit"]).mean()
        x = np.asarray(kernel.quantile(np.clip(np.where(below < 1 - 1e-9, below, 1) * seen, 0, 1)))
        ax.set(
            xlabel=f"{plain(fit.family)} quantile", ylabel="distance", xscale="log", yscale="log"
        )
    else:
        y = np.sort(_residuals(fit))
        x = stats.norm.ppf((np.arange(len(y)) + 0.5) / len(y))
        ax.set(xlabel="normal quantile", ylabel=f"quantile residual, {plain(fit.family)}")
    ax.plot(x, y, ".", color=COLOURS[0])
    ends = x[np.isfinite(x)][[0, -1]]
    ax.plot(ends, ends, color="black", linewidth=0.6)
    return ax


def _residuals(fit: Fit) -> _Points:
    """Randomised quantile residuals (Dunn and Smyth 1996)."""
    mean, y = _means(fit)
    kind, values = fit._arguments["observation"], fit._arguments.get("fixed", {}) | fit.params
    if kind in ("normal", "lognormal"):
        return (y - mean if kind == "normal" else np.log(y / mean)) / values["observation_sd"]
    size = values.get("observation_size", 1)
    law = stats.poisson(mean) if kind == "poisson" else stats.nbinom(size, size / (size + mean))
    # A seeded draw within each step of the distribution makes the residuals of counts normal.
    chance = law.cdf(y - 1) + np.random.default_rng(0).uniform(size=len(y)) * law.pmf(y)
    return stats.norm.ppf(np.clip(chance, 1e-15, 1 - 1e-15))
