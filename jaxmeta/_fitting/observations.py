"""How what is observed scatters about its mean."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .._results import checks
from .._results.messages import one_of

# Each kind's own parameter, if it has one.
KINDS = {
    "poisson": None,
    "negative_binomial": "observation_size",
    "normal": "observation_sd",
    "lognormal": "observation_sd",
}


def check_observed(name: str, kind: str, observed: np.ndarray, kinds: Any = KINDS) -> None:
    """Refuse values that this kind of observation cannot take. NaN is a gap."""
    one_of("observation", kind, kinds)
    if kind == "lognormal" and (wrong := observed <= 0).any():
        raise ValueError(
            f"{name} holds {checks.first(observed, wrong)}, but lognormal observations are above 0; "
            'use "negative_binomial" or "normal".'
        )
    if (
        kind in ("poisson", "negative_binomial")
        and (wrong := (observed < 0) | (observed % 1 > 0)).any()
    ):
        raise ValueError(
            f"{name} holds {checks.first(observed, wrong)}, but {kind} observations are whole counts. "
            "Give the counts themselves, with effort= for what they were divided by."
        )


def first_spread(kind: str, observed: np.ndarray) -> dict[str, float]:
    """A start for the kind's own parameter."""
    name = KINDS[kind]
    return (
        {} if name is None else {name: float(np.nanstd(observed) or 1) if kind == "normal" else 1.0}
    )


def log_chance(kind: str, y: Array, mean: Array, values: dict[str, Array]) -> Array:
    """The log of the chance, or density, of `y`. For the lognormal, `mean` is the median."""
    if kind == "normal":
        sd = values["observation_sd"]
        return -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd * math.sqrt(2 * math.pi))
    # The floor keeps a prediction of 0 from ending the climb.
    mean = jnp.maximum(mean, jnp.finfo(mean.dtype).tiny ** 0.3)
    if kind == "lognormal":
        return log_chance("normal", jnp.log(y), jnp.log(mean), values) - jnp.log(y)
    shared = y * jnp.log(mean) - gammaln(y + 1)
    if kind == "poisson":
        return shared - mean
    size = values["observation_size"]
    # Stirling's series keeps the difference exact as the size grows towards the Poisson.
    direct = gammaln(y + size) - gammaln(size) - y * jnp.log(size)
    series = (y + size - 0.5) * jnp.log1p(y / size) - y - y / (12 * size * (y + size))
    return shared + jnp.where(size < 1e3, direct, series) - (y + size) * jnp.log1p(mean / size)
