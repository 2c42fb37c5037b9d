"""The analyses that a study can name. A function's arguments are the keys of [analysis]."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import jaxmeta as jm

from .._model.model import Model, Start
from .._results.result import Result
from .._system.starts import either
from ..plot._common import BLUE, RED
from . import noise, tables
from .analyses import Analysis
from .orbit_kinds import ORBIT_KINDS, Picture, Values, on_axes


def _stability(
    swept: bool,
    guess: Start | None = None,
    x0: Start | None = None,
    connectivity: Values = None,
    allow_extinct: bool = False,
    count: int | None = None,
) -> Analysis:
    start = either(x0, guess)
    allow_extinct = tables.flag("analysis.allow_extinct", allow_extinct)
    values = tables.values("analysis.connectivity", connectivity)

    def function(model: Model) -> Result:
        return jm.stability(
            model, start, connectivity=values, allow_extinct=allow_extinct, count=count
        )

    if not swept:
        return Analysis(function, on_axes(jm.plot.growth_by_mode), ("verdict", "growth"))
    keep = ("equilibrium", "leading_mode", "frequency", "stable", "dispersal_driven")
    return Analysis(
        function,
        on_axes(jm.plot.stability_map),
        ("verdict", "leading_growth"),
        keep,
    )


def _reactivity(
    swept: bool,
    guess: Start | None = None,
    x0: Start | None = None,
    connectivity: Values = None,
    allow_extinct: bool = False,
) -> Analysis:
    start = either(x0, guess)
    allow_extinct = tables.flag("analysis.allow_extinct", allow_extinct)
    values = tables.values("analysis.connectivity", connectivity)

    def function(model: Model) -> Result:
        return jm.reactivity(model, start, connectivity=values, allow_extinct=allow_extinct)

    def by_mode(dataset: xr.Dataset, figure: Figure) -> None:
        upper, lower = figure.subplots(2, sharex=True)
        jm.plot.growth_by_mode(dataset.assign(growth=dataset["reactivity"]), ax=upper)
        along, peaks = (
            np.asarray(upper.collections[0].get_offsets())[:, 0],
            dataset["amplification"].values,
        )
        lower.scatter(along, peaks, color=BLUE)
        for place in along[np.isinf(peaks)]:
            lower.axvline(place, color=RED)
        label = "largest amplification" + "\n(red: unbounded)" * bool(np.isinf(peaks).any())
        lower.set(xlabel=upper.get_xlabel(), ylabel=label)
        upper.set(xlabel="", ylabel="reactivity")

    def of_many(dataset: xr.Dataset, figure: Figure) -> None:
        upper, lower = figure.subplots(2)
        jm.plot.sweep_map(dataset, "leading_reactivity", ax=upper, centred=True)
        bounded = dataset["leading_amplification"].where(np.isfinite)
        jm.plot.sweep_map(
            dataset.assign({bounded.name: bounded}), "leading_amplification", ax=lower
        )

        if bounded.isnull().any():
            lower.set_title("left out where unbounded, or failed", fontsize="small")

    if not swept:
        return Analysis(function, by_mode, ("reactivity", "amplification"))
    keep = ("equilibrium", "reactivity", "leading_time", "leading_mode", "reactive", "stable")
    return Analysis(function, of_many, ("leading_reactivity", "leading_amplification"), keep)


def _critical(
    swept: bool,
    parameter: str,
    limits: tuple[float, float],
    guess: Start | None = None,
    x0: Start | None = None,
    mode: int | None = None,
    connectivity: Values = None,
    steps: int = 50,
    period: float | None = None,
    count: int | None = None,
) -> Analysis:
    start = either(x0, guess)
    values = tables.values("analysis.connectivity", connectivity)

    def function(model: Model) -> Result:
        return jm.critical(
            model,
            start,
            parameter,
            limits,
            mode=mode,
            connectivity=values,
            steps=steps,
            period=period,
            count=count,
        )

    return Analysis(function, _one_number(swept, "value", f"critical {parameter}"), ("value",))


def _dispersion(
    swept: bool,
    guess: Start | None = None,
    x0: Start | None = None,
    wavenumbers: Values = None,
    allow_extinct: bool = False,
) -> Analysis:
    start = either(x0, guess)
    allow_extinct = tables.flag("analysis.allow_extinct", allow_extinct)
    values = tables.values("analysis.wavenumbers", wavenumbers)

    def function(model: Model) -> Result:
        return jm.dispersion(model, start, values, allow_extinct=allow_extinct)

    if not swept:
        return Analysis(function, on_axes(jm.plot.dispersion_relation), ("verdict", "growth"))
    keep = ("equilibrium", "leading_wavenumber", "frequency", "stable", "dispersal_driven")
    return Analysis(function, on_axes(jm.plot.stability_map), ("verdict", "leading_growth"), keep)


def _spread_speed(
    swept: bool, resident: Start | None = None, direction: int = 1, time: float | None = None
) -> Analysis:
    def function(model: Model) -> Result:
        return jm.spread_speed(model, resident, direction=direction, time=time)

    return Analysis(function, _one_number(swept, "speed", "speed"), ("speed",))


def _one_number(swept: bool, variable: str, name: str) -> Picture:
    def draw(dataset: xr.Dataset, figure: Figure) -> None:
        dataset = (dataset if swept else dataset.expand_dims("member")).rename({variable: name})
        jm.plot.sweep_map(dataset, name, None if swept else "member", ax=figure.subplots())

    return draw


KINDS: dict[str, Callable[..., Analysis]] = {
    kind.__name__[1:]: kind
    for kind in (_stability, _reactivity, *ORBIT_KINDS, _critical, _dispersion, _spread_speed)
} | {kind.__name__: kind for kind in (noise.extinction, noise.invasion, noise.fluctuations)}
