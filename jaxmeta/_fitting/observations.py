"""How what is observed scatters about its mean."""

import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from .._results import checks
from .._results.messages import one_of
from .likelihood import ByObservation
from .parameters import Values

# Each kind's own parameter, if it has one.
KINDS = {
    "poisson": None,
    "negative_binomial": "observation_size",
    "normal": "observation_sd",
    "lognormal": "observation_sd",
}
COUNT_KINDS = ("poisson", "negative_binomial")


def check_observed(
    name: str, kind: str, observed: np.ndarray, kinds: Iterable[str] = KINDS
) -> None:
    """Refuse values that this kind of observation cannot take. NaN is a gap."""
    one_of("observation", kind, kinds)
    if kind == "lognormal" and (wrong := observed <= 0).any():
        raise ValueError(
            f"{name} holds {checks.first(observed, wrong)}, but lognormal observations are above 0; "
            'use "negative_binomial" or "normal".'
        )
    if kind in COUNT_KINDS and (wrong := (observed < 0) | (observed % 1 > 0)).any():
        raise ValueError(
            f"{name} holds {checks.first(observed, wrong)}, but {kind} observations are whole counts. "
            "Give the counts themselves, with effort= for what they were divided by."
        )


def first_spread(kind: str, observed: np.ndarray) -> dict[str, float]:
    """A start for the kind's own parameter."""
    name = KINDS[kind]
    if name is None:
        return {}
    return {name: float(np.nanstd(observed) or 1) if kind == "normal" else 1.0}


def log_chance(kind: str, y: ByObservation, mean: ByObservation, values: Values) -> ByObservation:
    """The log of the chance, or density, of `y`. For the lognormal, `mean` is the median."""
    if kind == "normal":
        sd = values["observation_sd"]
        return -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd * math.sqrt(2 * math.pi))
    # With this floor, a prediction of 0 has a finite log and two finite derivatives.
    mean = jnp.maximum(mean, jnp.finfo(mean.dtype).tiny ** 0.3)
    if kind == "lognormal":
        return log_chance("normal", jnp.log(y), jnp.log(mean), values) - jnp.log(y)
    poisson_part = y * jnp.log(mean) - gammaln(y + 1)
    if kind == "poisson":
        return poisson_part - mean
    size = values["observation_size"]
    # log(Gamma(y + size) / (Gamma(size) size^y)) tends to 0 in the Poisson limit of a large size.
    # There the direct difference cancels, and Stirling's series takes over.
    direct = gammaln(y + size) - gammaln(size) - y * jnp.log(size)
    series = (y + size - 0.5) * jnp.log1p(y / size) - y - y / (12 * size * (y + size))
    return (
        poisson_part + jnp.where(size < 1e3, direct, series) - (y + size) * jnp.log1p(mean / size)
    )
