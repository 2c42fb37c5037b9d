"""The public `sweep`."""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr
from tqdm import tqdm

from .._model.model import Model
from .blocks import Runner
from .dataset import check_names, count_statuses, labelled, report_failures
from .members import members_of
from .program import Program


def sweep(
    analysis: Callable[..., Any],
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    points: Any = None,
    keep: Sequence[str] | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run an analysis for every combination of parameter values, on all cores or accelerators.

    A member that fails is marked in the "status" variable, and one warning gives the causes.

    Args:
        analysis: Any JAX function of a model that returns a result, an array or a dict of them.
        model: The model; the parameters that are not swept keep their values.
        over: The axes of a grid. A name is a parameter, "patches", or a further argument of
            `analysis`, such as `x0` in `lambda m, x0: ...`.
        points: A table of members (a dict of columns or a DataFrame), along the dimension
            "point". With `over` too, each point runs on the whole grid.
        keep: The variables to keep, if not all. What only the others need is never computed.
        progress: Whether to show a progress bar once a sweep has run for a second.

    Returns:
        A dataset with a variable for each field and a dimension for each axis.
    """
    members = members_of(analysis, model, over, points)
    program = Program(analysis, model, members, [keep] if isinstance(keep, str) else keep)
    check_names(program)
    runner = Runner(program)
    with progress_bar(members.count, progress) as bar:
        arrays = runner.run(0, members.count, bar.update)
    dataset = labelled(program, model, arrays)
    report_failures(program, count_statuses(dataset["status"].values))
    return dataset


def progress_bar(total: int, shown: bool) -> tqdm:
    """A bar that stays silent for quick sweeps, and writes seldom to a log file."""
    live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=" members",
        delay=1,
        mininterval=0.2 if live else 2,
        maxinterval=60,
        disable=not shown,
    )
