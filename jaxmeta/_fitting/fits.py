"""The public fit functions."""

from collections.abc import Mapping, Sequence

from .._model.model import Model
from .._results import checks
from .._types import Numbers
from .census_tables import Census
from .censuses import Limits, Start, censuses_setup
from .counts import counts_setup
from .distances import distances_setup
from .estimation import estimate
from .families import FamilyLike
from .result import Fit


def fit_distances(
    distances: Numbers,
    family: FamilyLike,
    *,
    dim: int = 2,
    weights: Numbers | None = None,
    upper: Numbers | None = None,
    resolution: float | None = None,
    limit: Numbers | None = None,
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
    _refuse_traced(distances, weights, upper, resolution, limit)
    return estimate(
        distances_setup(family, distances, dim, weights, upper, limit, fixed, resolution)
    )


def fit_counts(
    distances: Numbers,
    counts: Numbers,
    family: FamilyLike,
    *,
    dim: int = 2,
    effort: Numbers | None = None,
    strengths: Numbers | None = None,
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
    _refuse_traced(distances, counts, effort, strengths)
    return estimate(
        counts_setup(family, distances, counts, dim, effort, strengths, observation, fixed)
    )


def fit_model(
    model: Model,
    census: Census,
    parameters: Sequence[str] | Mapping[str, Limits],
    *,
    times: Numbers | None = None,
    x0: Start | None = None,
    observation: str = "poisson",
    effort: Numbers | None = None,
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
        starts: How many starting points to search from.
        rtol, atol, solver, max_step: As for `simulate`.
    """
    _refuse_traced(model, effort, x0)
    options = {"rtol": rtol, "atol": atol, "solver": solver, "max_step": max_step}
    return estimate(
        censuses_setup(
            model, census, parameters, times, x0, observation, effort, one_step, starts, options
        )
    )


def _refuse_traced(*values: Model | Start | None) -> None:
    if checks.traced(values):
        raise TypeError(
            "a fit cannot run under jit, vmap or sweep; use its bootstrap for many refits."
        )
