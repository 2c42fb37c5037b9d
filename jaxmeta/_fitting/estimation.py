"""Maximum likelihood: find the best optimum, and say what the data leave undetermined."""

from typing import NamedTuple

import numpy as np

from .._results.messages import warn
from .._results.status import Status
from ..kernels._names import name_of
from .censuses import stiff_setup_near
from .likelihood import Setup
from .optimiser import Optimum, minimise
from .parameters import Parameter, Starts
from .profiles import ProfileEnd, profile_end
from .result import Fit

_CHI_SQUARE_95 = 3.841458820694124
# A difference in deviance that is too small to matter.
_NEGLIGIBLE = 0.01
_ADAM_STEPS = 15
_SEARCHES = 3


class _Diagnosis(NamedTuple):
    on_boundary: list[str]
    unidentified: list[str]
    notes: list[str]


def estimate(setup: Setup) -> Fit:
    """The maximum-likelihood fit, with errors from the observed information."""
    likelihood, optimum = setup.likelihood, _best_of(setup, setup.starts, _ADAM_STEPS)
    if not np.isfinite(optimum.cost):
        raise ValueError(
            "the likelihood is 0 or undefined at every start. Check the data's units and any fixed "
            "values, or try a family with a longer tail."
        )
    if (stiff := stiff_setup_near(setup, optimum.u)) is not None:
        return estimate(stiff)
    # A profile may come upon a better optimum, from which the search then starts again.
    for _ in range(_SEARCHES):
        profiles = _wide_profiles(setup, optimum)
        met = [end.best for ends in profiles.values() for end in ends]
        better = [point.u for point in met if point.deviance < -_NEGLIGIBLE]
        if not better:
            break
        optimum, profiles = _best_of(setup, np.array(better), 0), {}
    converged = bool(optimum.converged) and not better
    on_boundary, unidentified, notes = _diagnosed(profiles)
    if not converged:
        notes.insert(0, Status.NOT_CONVERGED.advice)

    params = {name: float(value) for name, value in likelihood.values(optimum.u).items()}
    # The delta method takes the covariance from coordinates to parameters. A complex step gives
    # each slope exactly, with nothing to compile.
    slopes = np.array([*likelihood.values(optimum.u + 1e-20j).values()]).imag / 1e-20
    slopes[[name in on_boundary + unidentified or not converged for name in params]] = np.nan
    covariance = optimum.covariance() * np.outer(slopes, slopes)

    kernel = likelihood.kernel_at(params)
    family = "model" if likelihood.kind == "model" else name_of(type(kernel))
    if notes:
        warn(f"{family}: {' '.join(notes)}")
    return Fit(
        status=Status.SUCCESS if converged else Status.NOT_CONVERGED,
        family=family,
        params=params,
        standard_errors=dict(zip(params, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        covariance=covariance,
        kernel=kernel,
        log_likelihood=-float(optimum.cost),
        observations=float(setup.weights.sum()),
        on_boundary=tuple(on_boundary),
        unidentified=tuple(unidentified),
        notes=tuple(notes),
        _optimum=optimum,
        _kind=likelihood.kind,
        _arguments=setup.arguments,
        _setup=setup,
    )


def _best_of(setup: Setup, starts: Starts, adam_steps: int) -> Optimum:
    found = minimise(setup.likelihood, starts, setup.weights, adam_steps=adam_steps)
    # Of nearly equal optima, one that converged is chosen; and then the earliest, so that a
    # mixture keeps the order of its start.
    best = (found.cost + 1e-2 * ~found.converged + 1e-5 * np.arange(len(starts))).argmin()
    # The last step was not evaluated, so a second run takes the curvature at the optimum itself.
    again = minimise(setup.likelihood, found.u[best, None], setup.weights)
    return Optimum._make(field[0] for field in again)


def _wide_profiles(setup: Setup, optimum: Optimum) -> dict[Parameter, list[ProfileEnd]]:
    """The ends of the 95% interval of each parameter that the curvature does not show to be tight."""
    wide = (np.diag(optimum.covariance()) > 0.05) & optimum.converged
    return {
        parameter: [profile_end(setup, optimum, index, sign, _CHI_SQUARE_95) for sign in (-1, 1)]
        for index, parameter in enumerate(setup.likelihood.parameters)
        if wide[index]
    }


def _diagnosed(profiles: dict[Parameter, list[ProfileEnd]]) -> _Diagnosis:
    """Sort out the parameters whose intervals reach a limit of their range."""
    found = _Diagnosis([], [], [])
    for (name, *limits), ends in profiles.items():
        reached = {
            f"{limit:g}": end
            for limit, end in zip(limits, ends, strict=True)
            if np.isinf(end.coordinate)
        }
        where = " and ".join(reached)
        if len(reached) == 1 and reached[where].deviance < _NEGLIGIBLE:
            found.on_boundary.append(name)
            found.notes.append(
                f"{name} is on its boundary: the likelihood is highest towards {where}."
            )
        elif reached:
            found.unidentified.append(name)
            what = f"{name}, and so the tail," if name.startswith("shape") else name
            found.notes.append(f"{what} cannot be identified: its 95% interval reaches {where}.")
    return found
