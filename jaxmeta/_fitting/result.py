"""A finished fit, and tables that compare fits."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from .._results import checks
from .._results.messages import one_of, warn
from .._results.status import Status
from ..kernels._base import Kernel
from .climbing import Summit
from .problem import Problem, Setup
from .uncertainty import covariance_of, profile_side, refits

_DISTANCES = ("mean_distance", "median_distance", "tail_distance")


@jax.jit
def distances_of(kernel: Kernel) -> Any:
    """The mean, the median and the 99th percentile."""
    return kernel.mean_distance(), *kernel.quantile(np.array([0.5, 0.99]))


@jax.jit
def _distances_at(problem: Problem, rows: dict[str, Any]) -> Any:
    return jax.lax.map(lambda row: distances_of(problem.kernel_at(row)), rows, batch_size=16)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The maximum of a likelihood. Print it for a summary.

    Attributes:
        status: 0, or `Status.NOT_CONVERGED`.
        family: The kernel's family; "model" for `fit_model`.
        params: The estimates by name.
        standard_errors: From the curvature; NaN for a parameter on a boundary or not identified.
        covariance: That of the estimates, in their order.
        kernel: The fitted kernel, ready for a space; None if a model has none.
        log_likelihood: For distances, on the density of distance.
        observations: How many there were; the sum of any weights.
        on_boundary: The parameters whose likelihood is highest at a limit of their range.
        unidentified: Others whose 95% profile interval reaches such a limit.
        notes: The same, and any failure, in words.
    """

    status: int
    family: str
    params: dict[str, float]
    standard_errors: dict[str, float]
    covariance: np.ndarray
    kernel: Kernel | None
    log_likelihood: float
    observations: float
    on_boundary: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    _summit: Summit
    _kind: str
    _recipe: dict[str, Any]
    # None if the fit was loaded without the user's own functions.
    _setup: Setup | None

    @property
    def converged(self) -> bool:
        """Whether the climb reached a maximum."""
        return self.status == Status.SUCCESS

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * (len(self.params) - self.log_likelihood)

    @property
    def aicc(self) -> float:
        """The same, corrected for a small sample."""
        k = len(self.params)
        return (
            self.aic + 2 * k * (k + 1) / (self.observations - k - 1)
            if self.observations > k + 1
            else math.inf
        )

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return len(self.params) * math.log(self.observations) - 2 * self.log_likelihood

    @functools.cached_property
    def _distances(self) -> list[float]:
        return [math.nan] * 3 if self.kernel is None else [*map(float, distances_of(self.kernel))]

    @property
    def mean_distance(self) -> float:
        """The kernel's mean distance, which may be infinite."""
        return self._distances[0]

    @property
    def median_distance(self) -> float:
        """The distance that half of the jumps exceed."""
        return self._distances[1]

    @property
    def tail_distance(self) -> float:
        """The distance that 1% of the jumps exceed."""
        return self._distances[2]

    @property
    def model(self) -> Any:
        """For `fit_model`, the model with the fitted parameters."""
        problem: Any = self._ready().problem
        if self._kind != "model":
            raise AttributeError("only a fit of fit_model has a model; put its kernel in a space.")
        return problem.model_at(self.params)

    def _ready(self) -> Setup:
        if self._setup is None:
            raise ValueError(
                "this fit was saved without your functions; pass model= or kernel= to load_fit."
            )
        return self._setup

    def bootstrap(self, count: int = 1000, *, seed: int = 0) -> pd.DataFrame:
        """Refit to `count` resamples of the observations: a row each, and a column a parameter.

        The table suits `sweep(points=...)`. Refits that fail are left out, with a warning.
        """
        setup, count = self._ready(), checks.whole("count", count)
        found = refits(setup, self._summit, count, checks.whole("seed", seed, 0))
        if failed := (~found.converged).sum():
            warn(f"{failed} of {count} bootstrap refits did not converge, and are left out.")
        kept = np.flatnonzero(found.converged)
        table = pd.DataFrame(setup.problem.values(found.u[kept].T, np), kept)
        table.attrs["log_likelihood"] = tuple((-found.cost[kept]).tolist())
        return table

    def intervals(
        self, method: str = "profile", *, level: float = 0.95, count: int = 1000, seed: int = 0
    ) -> pd.DataFrame:
        """Confidence intervals: the columns are estimate, low and high.

        `method` is "profile"; "bootstrap" (bias-corrected percentiles of `count` refits, also for
        the kernel's distances); or "normal" (from the curvature, in log or logit coordinates).
        """
        one_of("method", method, ("profile", "bootstrap", "normal"))
        setup, tail = (
            self._ready(),
            (1 - float(checks.number("level", level, 0, 0.9999, above=True))) / 2,
        )
        estimates, score, summit = dict(self.params), -ndtri(tail), self._summit
        if method == "bootstrap":
            draws, n = self.bootstrap(count, seed=seed), self.observations
            # Resamples of a small sample vary too little; Student's t makes up for some of that.
            spare = max(n - len(estimates), 1)
            score = -stdtrit(spare, tail) * math.sqrt(n / spare)
            if self.kernel is not None:
                rows = {name: column.to_numpy() for name, column in draws.items()}
                found = _distances_at(setup.problem, rows)
                draws = draws.assign(**dict(zip(_DISTANCES, map(np.asarray, found), strict=True)))
                estimates |= dict(zip(_DISTANCES, self._distances, strict=True))
            ends = np.array(
                [_percentiles(draws[name].to_numpy(), v, score) for name, v in estimates.items()]
            )
        else:
            if method == "profile":
                us = [
                    [profile_side(setup, summit, i, s, score**2).end for s in (-1, 1)]
                    for i in range(len(estimates))
                ]
            else:
                us = summit.u[:, None] + np.outer(
                    np.diag(covariance_of(summit.hessian)) ** 0.5, [-score, score]
                )
            with np.errstate(over="ignore"):
                ends = np.array(list(setup.problem.values(np.array(us), np).values()))
        return pd.DataFrame(
            {"estimate": estimates.values(), "low": ends[:, 0], "high": ends[:, 1]}, list(estimates)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data as JSON, for `load_fit`."""
        from .saving import save_fit

        save_fit(self, path)

    def __repr__(self) -> str:
        lines = [
            f"Fit of {self.family} to {self.observations:g} observations: "
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}"
        ]
        lines += [
            f"  {name} = {v:.6g} +- {self.standard_errors[name]:.3g}"
            for name, v in self.params.items()
        ]
        if self.kernel is not None:
            lines.append(
                "  distance: mean {:.4g}, median {:.4g}, 99% within {:.4g}".format(*self._distances)
            )
        return "\n".join([*lines, *(f"  Note: {note}" for note in self.notes)])


def _percentiles(draws: np.ndarray, estimate: float, score: float) -> np.ndarray:
    """Efron's bias-corrected interval."""
    below = ((draws < estimate).sum() + (draws == estimate).sum() / 2 + 0.5) / (len(draws) + 1)
    shares = ndtr(2 * ndtri(below) + np.array([-score, score]))
    return np.quantile(draws, shares, method="inverted_cdf") if len(draws) else np.full(2, np.nan)


def compare_fits(fits: Iterable[Fit]) -> pd.DataFrame:
    """A row for each fit to the same data, best AIC first. One that did not converge has no weight."""
    fits = list(fits)
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError(f"fits must be a list of results of the fit functions, got {fits!r}.")
    for fit in fits:
        keys = {
            "distances": ("distances", "upper", "weights"),
            "counts": ("counts",),
            "model": ("census",),
        }[fit._kind]
        same = (fit._kind, fit.observations) == (fits[0]._kind, fits[0].observations)
        if not same or not all(
            np.array_equal(fit._recipe[k], fits[0]._recipe[k], True) for k in keys
        ):
            raise ValueError(
                f"fits: {fit.family} and {fits[0].family} are of different data, so AIC cannot rank them."
            )
    names = ("log_likelihood", "aic", "aicc", "bic", *_DISTANCES, "converged")
    table = pd.DataFrame(
        [
            {"parameters": len(f.params)}
            | {n: getattr(f, n) for n in names}
            | {"notes": " ".join(f.notes)}
            for f in fits
        ],
        pd.Index([fit.family for fit in fits], name="family"),
    )
    apart = table.aic.where(table.converged) - table.aic[table.converged].min()
    table.insert(5, "delta_aic", apart)
    table.insert(6, "weight", np.exp(-apart / 2) / np.exp(-apart / 2).sum())
    return table.sort_values("delta_aic", kind="stable")
