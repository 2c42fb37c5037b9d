"""The analyses that a study can name. A function's arguments are the keys of [analysis]."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import jaxmeta as jm

from .._model.states import guess_of
from .._numerics import checks
from ..plot._common import plain
from . import tables


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What to run on each member, what to keep by default, and how to show it."""

    function: Callable[..., Any]
    picture: Callable[[xr.Dataset, Figure], Any]
    # The variables that the picture and the findings need; the first is the headline.
    drawn: tuple[str, ...]
    keep: tuple[str, ...] | None = None

    def findings(self, dataset: xr.Dataset) -> Iterator[str]:
        """A few lines on what was found."""
        values, good = dataset[self.drawn[0]], dataset["status"] == 0
        if "flag_values" in values.attrs:
            for code, name in zip(values.flag_values, values.flag_meanings.split(), strict=True):
                if count := int((values == code).sum()):
                    driven = "dispersal-driven, " * (name in ("stationary", "oscillatory", "flip"))
                    yield f"{count:>8}  {driven}{name.replace('_', ' ')}{_ranges(values == code)}"
        elif good.any():
            low, high = float(values.where(good).min()), float(values.where(good).max())
            yield f"{self.drawn[0].replace('_', ' ')} from {low:.6g} to {high:.6g}"

    def draw(self, dataset: xr.Dataset, figure: Figure, title: str) -> None:
        """Draw over the first two axes, at the last value of any others."""
        dataset = dataset.squeeze([dim for dim, n in dataset["status"].sizes.items() if n == 1])
        others = dataset["status"].dims[2:]
        shown = dataset.isel(dict.fromkeys(others, -1))
        self.picture(shown, figure)
        fixed = ", ".join(f"{dim} = {shown[dim].item():g}" for dim in others if dim in shown.coords)
        figure.suptitle(plain("\n".join(filter(None, (title, fixed)))))


def _ranges(chosen: xr.DataArray) -> str:
    spans = []
    for dim in chosen.dims:
        values = chosen[dim][chosen.any([d for d in chosen.dims if d != dim])].values
        if len(values) < chosen.sizes[dim]:
            spans.append(f"{dim} {values.min():.5g} to {values.max():.5g}")
    return f" ({', '.join(spans)})" if spans else ""


def _start(model: Any, x0: Any, size: Any, seed: Any) -> Any:
    return jm.perturb(model, guess_of(model, None) if x0 is None else x0, size, seed=seed)


def _stability(swept: bool, guess: Any = None, connectivity: Any = None) -> Analysis:
    connectivity = tables.values("analysis.connectivity", connectivity)

    def function(model: Any) -> Any:
        return jm.stability(model, guess, connectivity=connectivity)

    if not swept:
        return Analysis(
            function, lambda d, f: jm.plot.growth_by_mode(d, ax=f.subplots()), ("verdict", "growth")
        )
    keep = ("equilibrium", "leading_mode", "frequency", "stable", "dispersal_driven")
    return Analysis(
        function,
        lambda d, f: jm.plot.stability_map(d, ax=f.subplots()),
        ("verdict", "leading_growth"),
        keep,
    )


def _simulate(
    swept: bool,
    duration: float,
    x0: Any = None,
    perturb: float = 1e-3,
    seed: int = 0,
    interval: float | None = None,
    after: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: str = "explicit",
) -> Analysis:
    end = float(checks.number("analysis.duration", duration, 0, above=True))

    def function(model: Any, x0: Any = x0, seed: Any = seed) -> Any:
        gap = 1 if model._is_map else end / 500
        gap = (
            gap
            if interval is None
            else checks.number("analysis.interval", interval, 0, end, above=True)
        )
        times = np.append(np.arange(0, end - 1e-9 * gap, gap), end)
        run = jm.simulate(
            model, _start(model, x0, perturb, seed), times, rtol=rtol, atol=atol, solver=solver
        )
        return jm.summarise(run, after=end / 2 if after is None else after) if swept else run

    def of_one(dataset: xr.Dataset, figure: Figure) -> None:
        upper, lower = figure.subplots(2)
        jm.plot.time_series(dataset, ax=upper)
        jm.plot.space_time(dataset, ax=lower)

    def of_many(dataset: xr.Dataset, figure: Figure) -> None:
        for name, ax in zip(("amplitude", "spatial_variance"), figure.subplots(2), strict=True):
            jm.plot.sweep_map(dataset.isel(species=0), name, ax=ax)
        figure.axes[0].set_title(plain(dataset["species"].values[0]))

    if swept:
        return Analysis(function, of_many, ("amplitude", "spatial_variance"))
    return Analysis(function, of_one, ("densities",))


KINDS: dict[str, Callable[..., Analysis]] = {"stability": _stability, "simulate": _simulate}
