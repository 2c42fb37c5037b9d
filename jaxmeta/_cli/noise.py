"""Noise in a study file: [[model.noise]], fluctuating parameters, and the analyses of noisy models."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import jaxmeta as jm

from .._model.model import Start
from .._model.noise import Fluctuating
from .._types import Numbers
from ..plot._common import plain
from . import tables
from .analyses import Analysis
from .spaces import _kernel as read_kernel
from .tables import Keys, Value

_WHERE = "[[model.noise]]"
_MOST_LISTED = 12


def _with_kernel(where: str, keys: Keys, folder: Path) -> Keys:
    if isinstance(keys.get("correlation"), dict):
        return keys | {
            "correlation": read_kernel(f"correlation in {where}", keys["correlation"], folder)
        }
    return keys


def read_fluctuating(where: str, given: Keys, folder: Path) -> Fluctuating:
    """A parameter that is written as { mean, sd, correlation, memory }."""
    keys = tables.table(where, given, ("mean", "sd", "correlation", "memory"), ("mean", "sd"))
    return jm.fluctuating(**_with_kernel(where, keys, folder))


def with_noise(model: jm.Model, given: Value, params: Keys, folder: Path) -> jm.Model:
    """The model with a study's noise. `params` may hold new parameters that only noise reads."""
    kinds = {"environmental": jm.Environmental, "demographic": jm.Demographic}
    listed = [
        tables.build(_WHERE, _with_kernel(_WHERE, tables.table(_WHERE, table), folder), kinds)
        for table in (given if isinstance(given, list) else [given])
    ]
    readers = [*listed, *(value for value in params.values() if isinstance(value, Fluctuating))]
    names = {name for noise in readers for _, name in noise.parameter_roles()} & set(params)
    return model.with_noise(listed, **{name: params[name] for name in sorted(names)})


class _OverSeeds(Analysis):
    """Reports risks, and not the single times."""

    def findings(self, dataset: xr.Dataset) -> Iterator[str]:
        found = jm.extinction_risk(_with_seeds(dataset))
        rows = found.to_dataframe(found["risk"].dims)
        for labels, row in rows.head(_MOST_LISTED).iterrows():
            pairs = zip(
                rows.index.names, labels if isinstance(labels, tuple) else [labels], strict=True
            )
            where = ", ".join(v if isinstance(v, str) else f"{dim} = {v:.4g}" for dim, v in pairs)
            yield f"{where}: risk {row['risk']:.3g} (95% interval {row['low']:.3g} to {row['high']:.3g})"
        if len(rows) > _MOST_LISTED:
            yield f"and {len(rows) - _MOST_LISTED} more; jm.extinction_risk gives them all"

    def draw(self, dataset: xr.Dataset, figure: Figure, title: str) -> None:
        dataset = _with_seeds(dataset)
        others = [dim for dim in dataset["status"].dims if dim != "seed"][1:]
        shown = dataset.isel(dict.fromkeys(others, -1)).load()
        self.picture(shown, figure)
        fixed = ", ".join(f"{dim} = {shown[dim].item():g}" for dim in others if dim in shown.coords)
        figure.suptitle(plain("\n".join(filter(None, (title, fixed)))))


def _with_seeds(dataset: xr.Dataset) -> xr.Dataset:
    return dataset if "seed" in dataset.dims else dataset.expand_dims("seed")


def extinction(
    swept: bool,
    duration: float,
    x0: Start | None = None,
    threshold: Start | None = None,
    seed: int = 0,
    step: float | None = None,
) -> Analysis:
    """The study of kind "extinction"."""

    def function(
        model: jm.Model,
        x0: Start | None = x0,
        seed: int = seed,
        threshold: Start | None = threshold,
    ) -> jm.Extinction:
        return jm.extinction(model, x0, duration, seed=seed, threshold=threshold, step=step)

    def picture(dataset: xr.Dataset, figure: Figure) -> None:
        if dataset["status"].ndim == 1:
            jm.plot.survival_curves(dataset, ax=figure.subplots())
        else:
            upper, lower = figure.subplots(2)
            jm.plot.risk_curves(dataset, ax=upper)
            jm.plot.survival_curves(dataset, ax=lower)

    return _OverSeeds(function, picture, ("time", "censored"))


def invasion(
    swept: bool,
    duration: float,
    invader: str | list[str],
    x0: Start | None = None,
    seed: int = 0,
    transient: float | None = None,
    step: float | None = None,
) -> Analysis:
    """The study of kind "invasion"."""

    def function(model: jm.Model, x0: Start | None = x0, seed: int = seed) -> jm.Invasion:
        return jm.invasion(
            model, x0, duration, invader=invader, seed=seed, transient=transient, step=step
        )

    def picture(dataset: xr.Dataset, figure: Figure) -> None:
        shown = dataset if swept else dataset.expand_dims("member")
        jm.plot.sweep_map(shown, "growth", None if swept else "member", ax=figure.subplots())

    return Analysis(function, picture, ("growth",), ("error",))


def fluctuations(
    swept: bool, guess: Start | None = None, frequencies: Numbers | Keys | None = None
) -> Analysis:
    """The study of kind "fluctuations"."""
    listed = (
        None
        if frequencies is None
        else np.asarray(tables.values("analysis.frequencies", frequencies))
    )

    def function(model: jm.Model) -> jm.Fluctuations:
        return jm.fluctuations(model, guess, frequencies=listed)

    def picture(dataset: xr.Dataset, figure: Figure) -> None:
        if swept:
            jm.plot.sweep_map(
                dataset.isel(species=0).mean("patch"), "variance", ax=figure.subplots()
            )
        else:
            jm.plot.power_spectrum(dataset, ax=figure.subplots())

    if swept:
        return Analysis(function, picture, ("variance",), ("equilibrium", "mode_variance"))
    return Analysis(function, picture, ("variance", "power", "frequencies"))
