"""Bifurcation diagrams."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._bifurcation.branch import Branch
from .._bifurcation.curves import Curve
from ._common import (
    BLUE,
    COLOURS,
    GREEN,
    ORANGE,
    PURPLE,
    RED,
    axes,
    legend_below,
    plain,
    species_index,
)

_MARKS = {
    "fold": ("o", ORANGE),
    "branch": ("s", GREEN),
    "hopf": ("D", RED),
    "flip": ("^", PURPLE),
    "neimark_sacker": ("v", BLUE),
}


def _listed(given: Any, kind: type, source: str) -> list[Any]:
    items = list(given) if isinstance(given, Sequence) else [given]
    if not items or not all(isinstance(item, kind) for item in items):
        raise TypeError(f"this plot needs the result of {source}, or a list of them.")
    return items


def _mark(ax: Axes, kind: str, x: float, y: float, shown: dict[str, Any]) -> None:
    marker, colour = _MARKS.get(kind, ("*", "black"))
    (shown[kind],) = ax.plot(
        x,
        y,
        marker,
        color=colour,
        markersize=6 if kind in _MARKS else 11,
        label=kind.replace("_", "-"),
        zorder=4,
    )


def bifurcation_diagram(
    branches: Branch | Sequence[Branch],
    species: str | None = None,
    *,
    patch: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A species' density in one patch along branches: solid where stable, and a cycle by its range.

    What is not feasible is left out.
    """
    listed, shown = _listed(branches, Branch, "jm.branch"), {}
    ax = axes(ax)
    for one in listed:
        index, name = species_index(one, species)
        if not 0 <= patch < one.states.shape[2]:
            raise ValueError(
                f"there is no patch {patch}; choose from 0 to {one.states.shape[2] - 1}."
            )
        what, colour = ("equilibrium", "black") if one.periods is None else ("cycle", BLUE)
        stable, feasible = one.stable[1:] & one.stable[:-1], one.feasible[1:] & one.feasible[:-1]
        edges = np.flatnonzero(np.diff(stable + 2 * feasible, prepend=-1, append=-1))
        for start, stop in itertools.pairwise(edges):
            if feasible[start]:
                label, style = (
                    f"{'un' * (not stable[start])}stable {what}",
                    "-" if stable[start] else "--",
                )
                for heights in (one.maximum, one.minimum)[: 1 + (what == "cycle")]:
                    line = one.values[start : stop + 1], heights[start : stop + 1, index, patch]
                    (shown[label],) = ax.plot(
                        *line, style, color=colour, linewidth=1 + 0.8 * stable[start], label=label
                    )
        for point in one.points:
            if point.feasible:
                at = np.flatnonzero(
                    (one.states == point.state).all((1, 2)) & (one.values == point.parameter)
                )[0]
                _mark(ax, point.kind, point.parameter, one.maximum[at, index, patch], shown)
        where = f" in patch {patch}" * (one.states.shape[2] > 1)
        ax.set(xlabel=plain(one.parameter), ylabel=plain(name) + where)
    legend_below(ax, sorted(shown.values(), key=lambda line: line.get_linestyle() == "None"))
    return ax


def bifurcation_curves(
    curves: Curve | Sequence[Curve], labels: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Curves in the plane of two parameters, labelled by kind or as given, where they are feasible."""
    listed, shown = _listed(curves, Curve, "Branch.follow"), dict[str, Line2D]()
    if labels is not None and len(labels) != len(listed):
        raise ValueError(
            f"labels has {len(labels)} entries for {len(listed)} curves; give one each."
        )
    ax, names = axes(ax), listed[0].parameters
    for i, curve in enumerate(listed):
        if set(curve.parameters) != set(names):
            raise ValueError(f"curves in {names} and in {curve.parameters} cannot share axes.")
        order = [curve.parameters.index(name) for name in names]
        label = curve.kind.replace("_", "-") if labels is None else plain(labels[i])
        colour = _MARKS[curve.kind][1] if labels is None else (*COLOURS[:6], "black", "grey")[i % 8]
        values = np.where(curve.feasible[:, None], curve.values[:, order], np.nan)
        (shown[label],) = ax.plot(
            *values.T, "--" if curve.kind == "hopf" else "-", color=colour, label=label
        )
        for point in curve.points:
            if point.feasible:
                _mark(ax, point.kind, point.parameter[order[0]], point.parameter[order[1]], shown)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    legend_below(ax, sorted(shown.values(), key=lambda line: line.get_linestyle() == "None"))
    return ax
