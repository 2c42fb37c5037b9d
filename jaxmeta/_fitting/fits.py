"""The public fit functions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._model.model import Model
from .._results import checks
from .._results.messages import warn
from .._results.status import Status
from ..kernels._names import name_of
from .censuses import censuses_setup
from .climbing import Summit, climb
from .counts import counts_setup
from .distances import distances_setup
from .problem import Setup
from .result import Fit
from .uncertainty import Side, covariance_of, profile_side

_CHI_SQUARE_95 = 3.841458820694124


def fit_distances(
    distances: Any,
    family: Any,
    *,
    dim: int = 2,
    weights: Any = None,
    upper: Any = None,
    resolution: float | None = None,
    limit: Any = None,
    fixed: Mapping[str, float] | None = None,
) -> Fit:
    """Fit a kernel to the distances that individuals travelled.

    Args:
        distances: One each; with `upper`, the least that each can have been.
        family: A class of `jm.kernels` or its name; or a kernel to start from, such as a `Mixture`.
        dim: 2 for dispersal in the plane, or 1 along a line.
        weights: How many individuals each row stands for.
        upper: The most that each can have been: a bin's far edge, infinity for "at least", or the
            distance itself if it is exact.
        resolution: Distances below this, zeros included, count as "under it".
        limit: The distance beyond which nobody could be found; one for all, or one each.
        fixed: Parameters to hold at given values.
    """
    _concrete(distances, weights, upper, resolution, limit)
    return _fit(distances_setup(family, distances, dim, weights, upper, limit, fixed, resolution))


def fit_counts(
    distances: Any,
    counts: Any,
    family: Any,
    *,
    dim: int = 2,
    effort: Any = None,
    strengths: Any = None,
    observation: str = "poisson",
    fixed: Mapping[str, float] | None = None,
) -> Fit:
    """Fit a kernel to counts in traps, whose mean is amplitude x effort x the spatial density.

    Args:
        distances: From the source, (trap,); or from each source, (trap, source), as
            `distances_between` gives them.
        counts: One for each trap.
        family, dim, fixed: As for `fit_distances`. The parameter "amplitude" is fitted too.
        effort: Each trap's area, time or both.
        strengths: Each source's size.
        observation: "poisson", or "negative_binomial", with the variance mean + mean^2 / observation_size.
    """
    _concrete(distances, counts, effort, strengths)
    return _fit(counts_setup(family, distances, counts, dim, effort, strengths, observation, fixed))


def fit_model(
    model: Model,
    census: Any,
    parameters: Sequence[str] | Mapping[str, Any],
    *,
    times: Any = None,
    x0: Any = None,
    observation: str = "poisson",
    effort: Any = None,
    one_step: bool = False,
    starts: int = 4,
    rtol: float | None = None,
    atol: float | None = None,
    solver: str = "explicit",
    max_step: float | None = None,
) -> Fit:
    """Fit a model's parameters to censuses, starting from its own values.

    Args:
        model: Any model. Its kernel's parameters can be fitted too.
        census: A row for each patch and a column for each time, with NaN in the gaps; a dict of such
            tables by species; or an array of (time, species, patch).
        parameters: Their names; or a dict of (low, high) limits, or None, by name. Without limits, a
            positive parameter stays positive.
        times: The time of each census; a DataFrame's columns by default.
        x0: The densities at the first time, or a function of `p` that gives them. By default they
            are the first census, with its mean in the gaps; that census is then not fitted.
        observation: "poisson", "negative_binomial", "normal" or "lognormal" (about the median).
        effort: What a density is multiplied by to give a count, such as area: (patch,) or (patch, time).
        one_step: Predict each census from the one before, as chaos requires. That takes the error to
            lie in the dynamics; errors of observation then bias the fit.
        starts: How many starting points to climb from.
        rtol, atol, solver, max_step: As for `simulate`.
    """
    _concrete(model, effort, x0)
    options = {"rtol": rtol, "atol": atol, "solver": solver, "max_step": max_step}
    return _fit(
        censuses_setup(
            model, census, parameters, times, x0, observation, effort, one_step, starts, options
        )
    )


def _concrete(*values: Any) -> None:
    if checks.traced(values):
        raise TypeError(
            "a fit cannot run under jit, vmap or sweep; use its bootstrap for many refits."
        )


def _best(setup: Setup, starts: np.ndarray, warming: int) -> Summit:
    found = climb(setup.problem, starts, setup.weights, warming=warming)
    # Of equal summits the earliest counts, so that a mixture keeps the order of its start.
    best = (found.cost + 1e-2 * ~found.converged + 1e-5 * np.arange(len(starts))).argmin()
    # A second climb takes the curvature at the summit itself.
    return Summit._make(v[0] for v in climb(setup.problem, found.u[best, None], setup.weights))


def _loose_sides(setup: Setup, summit: Summit) -> dict[int, list[Side]]:
    """Profiles of the coordinates that the curvature does not show to be tight."""
    wide = np.diag(covariance_of(summit.hessian)) > 0.05
    loose = np.flatnonzero(wide & summit.converged).tolist()
    return {
        i: [profile_side(setup, summit, i, sign, _CHI_SQUARE_95) for sign in (-1, 1)] for i in loose
    }


def _fit(setup: Setup) -> Fit:
    problem, summit = setup.problem, _best(setup, setup.starts, 15)
    if not np.isfinite(summit.cost):
        raise ValueError(
            "the likelihood is 0 or undefined at every start. Check the data's units and any fixed "
            "values, or try a family with a longer tail."
        )
    for _ in range(3):
        sides = _loose_sides(setup, summit)
        met = [side.best for pair in sides.values() for side in pair if side.best[0] < -0.01]
        if not met:
            break
        summit, sides = _best(setup, np.array([u for _, u in met]), 0), {}
    converged = bool(summit.converged) and not met
    notes, boundary, unidentified = [Status.NOT_CONVERGED.advice] * (not converged), [], []
    for index, pair in sides.items():
        name, *limits = problem.parameters[index]
        ends = [
            (f"{limit:g}", side)
            for limit, side in zip(limits, pair, strict=True)
            if np.isinf(side.end)
        ]
        if len(ends) == 1 and ends[0][1].deviance < 0.01:
            boundary.append(name)
            notes.append(
                f"{name} is on its boundary: the likelihood is highest towards {ends[0][0]}."
            )
        elif ends:
            unidentified.append(name)
            reached = " and ".join(limit for limit, _ in ends)
            what = f"{name}, and so the tail," if name.startswith("shape") else name
            notes.append(f"{what} cannot be identified: its 95% interval reaches {reached}.")
    params = {name: float(v) for name, v in problem.values(summit.u, np).items()}
    slopes = np.array([*problem.values(summit.u + 1e-20j, np).values()]).imag / 1e-20
    slopes[[name in boundary + unidentified or not converged for name in params]] = np.nan
    covariance, kernel = (
        covariance_of(summit.hessian) * np.outer(slopes, slopes),
        problem.kernel_at(params),
    )
    family = "model" if problem.kind == "model" else name_of(type(kernel))
    if notes:
        warn(f"{family}: {' '.join(notes)}")
    return Fit(
        Status.SUCCESS if converged else Status.NOT_CONVERGED,
        family,
        params,
        dict(zip(params, (np.diag(covariance) ** 0.5).tolist(), strict=True)),
        covariance,
        kernel,
        -float(summit.cost),
        float(setup.weights.sum()),
        tuple(boundary),
        tuple(unidentified),
        tuple(notes),
        summit,
        problem.kind,
        setup.recipe,
        setup,
    )
