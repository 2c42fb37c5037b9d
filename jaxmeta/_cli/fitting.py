"""The `fit` command."""

import functools
import re
import sys
from collections.abc import Callable
from pathlib import Path

import jaxmeta as jm

from .._files.readers import COUNT, DISTANCE
from .._files.table import Table
from .._fitting.likelihood import Arguments
from .._results.messages import one_of
from .._writing import replacing
from ..kernels._names import family_named
from .study import PICTURES

_USUAL = "gaussian,exponential,exponential_power,2dt,inverse_power,lognormal,wald,weibull,gamma"


def fit(
    file: Path,
    families: str | None,
    dim: int,
    picture: Path | None,
    save: Path | None,
    given: Arguments,
) -> int:
    """Fit each family, print the table, and write the picture and the best fit."""
    picture = picture or Path(f"{file.stem}-fit.png")
    save = save or Path(f"{file.stem}-fit.json")
    one_of("ending of --picture", picture.suffix.lower(), PICTURES)
    one_of("ending of --save", save.suffix.lower(), [".json"])
    chosen = [family_named(name) for name in (families or _USUAL).split(",")]
    try:
        fit_to_data = _read(file, given)
    except ValueError as error:
        raise ValueError(_as_flags(error)) from None
    fits, refusals = [], []
    for family in chosen:
        try:
            fits.append(fit_to_data(family, dim=dim))
        except ValueError as error:
            refusals.append(f"{family.__name__}: {_as_flags(error)}")
    if not fits:
        raise ValueError(refusals[0])
    for refusal in refusals:
        print(f"jaxmeta: warning: left out {refusal}", file=sys.stderr)
    _print_comparison(fits)
    fits.sort(key=lambda one: (not one.converged, one.aic))
    if not fits[0].converged:
        return 1
    print(f"\n{fits[0]}\n\n95% profile intervals:\n{fits[0].intervals().to_string()}")
    fits[0].save(save)
    _draw(fits[:4], picture)
    print(f"\nBest fit: {save}\nPicture: {picture}")
    return 0


def _print_comparison(fits: list[jm.Fit]) -> None:
    table = jm.compare_fits(fits).drop(columns="notes")
    table = table.rename(columns=lambda name: name.removesuffix("_distance"))
    table = table.rename(columns={"parameters": "k", "log_likelihood": "log L", "tail": "99%"})
    print(
        table.to_string(float_format=lambda v: f"{v:.3f}" if 1e-3 <= abs(v) < 1e6 else f"{v:.2g}")
    )


def _as_flags(error: ValueError) -> str:
    """A message, with the command's flags in place of Python's arguments."""
    return re.sub(
        r"\b(distance|count|effort|weight|upper|sheet|decimal|encoding|resolution)=",
        r"--\1 ",
        str(error),
    )


def _read(file: Path, given: Arguments) -> Callable[..., jm.Fit]:
    """The fit function that suits the file, with its data filled in. It uses up `given`."""

    def taken(*names: str) -> Arguments:
        return {name: given.pop(name) for name in names if name in given}

    form = {name: given.pop(name, None) for name in ("sheet", "encoding", "decimal")}
    table = Table(file, **form, expected=[DISTANCE, COUNT])
    table.take_header()
    if "count" in given or (table.matching(COUNT) and not {"weight", "upper"} & set(given)):
        data = jm.read_counts(file, **form, **taken("distance", "count", "effort"))
        options = {"effort": data.effort} | taken("observation")
        fit_to_data = functools.partial(jm.fit_counts, data.distance, data["count"], **options)
        what = "counts in traps (if they are numbers of individuals a distance, use --weight)"
    else:
        data = jm.read_distances(file, **form, **taken("distance", "weight", "upper"))
        options = {"weights": data.get("weight"), "upper": data.get("upper")}
        options |= taken("limit", "resolution")
        fit_to_data = functools.partial(jm.fit_distances, data.distance, **options)
        what = "distances"
    if given:
        raise ValueError(f"--{next(iter(given))} does not apply to {what}; leave it out.")
    print(f"{len(data)} {what}", flush=True)
    return fit_to_data


def _draw(fits: list[jm.Fit], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    jm.plot.fit_curves(fits, ax=left)
    jm.plot.fit_tails(fits, ax=middle)
    jm.plot.fit_quantiles(fits[0], ax=right)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110)
