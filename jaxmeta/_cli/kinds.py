"""The analyses that a study can name. A function's arguments are the keys of [analysis]."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import jaxmeta as jm

from .._results import checks
from .._system.choice import system_of
from ..plot._common import plain
from . import noise, tables
from .analyses import Analysis


def _on_axes(plot: Callable[..., Any], *more: Any) -> Callable[[xr.Dataset, Figure], Any]:
    return lambda dataset, figure: plot(dataset, *more, ax=figure.subplots())


def _start(model: Any, x0: Any, size: Any, seed: Any) -> Any:
    return jm.perturb(model, x0, size, seed=seed)


def _stability(swept: bool, guess: Any = None, connectivity: Any = None) -> Analysis:
    connectivity = tables.values("analysis.connectivity", connectivity)

    def function(model: Any) -> Any:
        return jm.stability(model, guess, connectivity=connectivity)

    if not swept:
        return Analysis(function, _on_axes(jm.plot.growth_by_mode), ("verdict", "growth"))
    keep = ("equilibrium", "leading_mode", "frequency", "stable", "dispersal_driven")
    return Analysis(
        function,
        _on_axes(jm.plot.stability_map),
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
    orbits: bool = False,
    step: float | None = None,
) -> Analysis:
    end = float(checks.number("analysis.duration", duration, 0, above=True))

    def function(model: Any, x0: Any = x0, seed: Any = seed) -> Any:
        gap = 1 if system_of(model).is_map else end / 500
        gap = (
            gap
            if interval is None
            else checks.number("analysis.interval", interval, 0, end, above=True)
        )
        times = np.append(np.arange(0, end - 1e-9 * gap, gap), end)
        run = jm.simulate(
            model,
            _start(model, x0, perturb, seed),
            times,
            rtol=rtol,
            atol=atol,
            solver=solver,
            seed=seed,
            step=step,
        )
        return (
            jm.summarise(run, after=end / 2 if after is None else after)
            if swept and not orbits
            else run
        )

    def of_one(dataset: xr.Dataset, figure: Figure) -> None:
        upper, lower = figure.subplots(2)
        jm.plot.time_series(dataset, ax=upper)
        jm.plot.space_time(dataset, ax=lower)

    def of_many(dataset: xr.Dataset, figure: Figure) -> None:
        for name, ax in zip(("amplitude", "spatial_variance"), figure.subplots(2), strict=True):
            jm.plot.sweep_map(dataset.isel(species=0), name, ax=ax)
        figure.axes[0].set_title(plain(dataset["species"].values[0]))

    if swept and orbits:
        diagram = functools.partial(jm.plot.orbit_diagram, after=after)
        return Analysis(function, _on_axes(diagram), ("densities",), drawn_axes=1)
    if swept:
        return Analysis(function, of_many, ("amplitude", "spatial_variance"))
    return Analysis(function, of_one, ("densities",))


def _floquet(
    swept: bool,
    x0: Any = None,
    period: Any = None,
    connectivity: Any = None,
    longest: int = 64,
    rtol: Any = None,
    atol: Any = None,
    solver: str = "explicit",
) -> Analysis:
    connectivity = tables.values("analysis.connectivity", connectivity)

    def function(model: Any, x0: Any = x0) -> Any:
        return jm.floquet(
            model,
            x0,
            period=period,
            connectivity=connectivity,
            longest=longest,
            rtol=rtol,
            atol=atol,
            solver=solver,
        )

    if not swept:
        return Analysis(function, _on_axes(jm.plot.growth_by_mode), ("verdict", "growth"))
    keep = ("period", "leading_mode", "stable", "dispersal_driven")
    return Analysis(function, _on_axes(jm.plot.stability_map), ("verdict", "leading_growth"), keep)


def _lyapunov(
    swept: bool,
    duration: float,
    x0: Any = None,
    perturb: float = 1e-3,
    seed: int = 0,
    transient: Any = None,
    count: int = 1,
    rtol: Any = None,
    atol: Any = None,
    solver: str = "explicit",
    step: float | None = None,
) -> Analysis:
    def function(model: Any, x0: Any = x0, seed: Any = seed) -> Any:
        return jm.lyapunov(
            model,
            _start(model, x0, perturb, seed),
            duration,
            transient=transient,
            count=count,
            history=0 if swept else 200,
            rtol=rtol,
            atol=atol,
            solver=solver,
            seed=seed,
            step=step,
        )

    def running(dataset: xr.Dataset, figure: Figure) -> None:
        ax = figure.subplots()
        ax.plot(dataset["time"], dataset["history"])
        ax.set(xlabel="time", ylabel="running exponent")

    if swept:
        return Analysis(function, _on_axes(jm.plot.exponent_map), ("exponents",), ("error",))
    return Analysis(function, running, ("exponents", "history"))


def _synchrony(
    swept: bool,
    duration: float,
    x0: Any = None,
    transient: Any = None,
    connectivity: Any = None,
    rtol: Any = None,
    atol: Any = None,
    solver: str = "explicit",
) -> Analysis:
    connectivity = tables.values("analysis.connectivity", connectivity)

    def function(model: Any, x0: Any = x0) -> Any:
        return jm.synchrony(
            model,
            x0,
            duration,
            transient=transient,
            connectivity=connectivity,
            rtol=rtol,
            atol=atol,
            solver=solver,
        )

    if swept:
        keep = ("flat_exponent", "stable")
        return Analysis(function, _on_axes(jm.plot.exponent_map), ("transverse_exponent",), keep)
    drawn = ("transverse_exponent", "connectivity", "exponents")
    return Analysis(function, _on_axes(jm.plot.master_stability), drawn)


def _attractor(
    swept: bool,
    duration: float,
    x0: Any = None,
    perturb: float = 1e-3,
    seed: int = 0,
    transient: Any = None,
    period: Any = None,
    longest: int = 64,
    rtol: Any = None,
    atol: Any = None,
    solver: str = "explicit",
) -> Analysis:
    def function(model: Any, x0: Any = x0, seed: Any = seed) -> Any:
        return jm.attractor(
            model,
            _start(model, x0, perturb, seed),
            duration,
            transient=transient,
            period=period,
            longest=longest,
            rtol=rtol,
            atol=atol,
            solver=solver,
        )

    def last_state(dataset: xr.Dataset, figure: Figure) -> None:
        ax = figure.subplots()
        ax.plot(dataset["state"].T, "o-", label=[plain(name) for name in dataset["species"].values])
        ax.set(xlabel="patch", ylabel="last density")
        ax.legend()

    if swept:
        keep = ("period", "patterned", "persists")
        return Analysis(function, _on_axes(jm.plot.attractor_map), ("kind", "exponent"), keep)
    return Analysis(function, last_state, ("kind", "state"))


def _critical(
    swept: bool,
    parameter: str,
    limits: Any,
    guess: Any = None,
    mode: Any = None,
    connectivity: Any = None,
    steps: int = 50,
) -> Analysis:
    connectivity = tables.values("analysis.connectivity", connectivity)

    def function(model: Any) -> Any:
        return jm.critical(
            model, guess, parameter, limits, mode=mode, connectivity=connectivity, steps=steps
        )

    return Analysis(function, _one_number(swept, "value", f"critical {parameter}"), ("value",))


def _dispersion(swept: bool, guess: Any = None, wavenumbers: Any = None) -> Analysis:
    wavenumbers = tables.values("analysis.wavenumbers", wavenumbers)

    def function(model: Any) -> Any:
        return jm.dispersion(model, guess, wavenumbers)

    if not swept:
        return Analysis(function, _on_axes(jm.plot.dispersion_relation), ("verdict", "growth"))
    keep = ("equilibrium", "leading_wavenumber", "frequency", "stable", "dispersal_driven")
    return Analysis(function, _on_axes(jm.plot.stability_map), ("verdict", "leading_growth"), keep)


def _spread_speed(
    swept: bool, resident: Any = None, direction: int = 1, time: Any = None
) -> Analysis:
    def function(model: Any) -> Any:
        return jm.spread_speed(model, resident, direction=direction, time=time)

    return Analysis(function, _one_number(swept, "speed", "speed"), ("speed",))


def _one_number(swept: bool, variable: str, name: str) -> Callable[[xr.Dataset, Figure], Any]:
    def draw(dataset: xr.Dataset, figure: Figure) -> None:
        dataset = (dataset if swept else dataset.expand_dims("member")).rename({variable: name})
        jm.plot.sweep_map(dataset, name, None if swept else "member", ax=figure.subplots())

    return draw


KINDS: dict[str, Callable[..., Analysis]] = {
    kind.__name__[1:]: kind
    for kind in (
        _stability,
        _simulate,
        _floquet,
        _lyapunov,
        _synchrony,
        _attractor,
        _critical,
        _dispersion,
        _spread_speed,
    )
} | {kind.__name__: kind for kind in (noise.extinction, noise.invasion, noise.fluctuations)}
