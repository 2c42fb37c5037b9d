"""Families by name, for study files, saved fits and the command line."""

import re

from .._results.messages import unknown
from ._distances import Gamma, Lognormal, Wald, Weibull
from ._family import Family
from ._jumps import BiasedJump, FixedJump
from ._levy import Levy
from ._profiles import Bessel, Exponential, ExponentialPower, Gaussian, InversePower, TopHat, TwoDt

# The names are stored in users' files: add to them, never rename.
FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "exponential": Exponential,
    "bessel": Bessel,
    "top_hat": TopHat,
    "exponential_power": ExponentialPower,
    "2dt": TwoDt,
    "inverse_power": InversePower,
    "levy": Levy,
    "lognormal": Lognormal,
    "wald": Wald,
    "weibull": Weibull,
    "gamma": Gamma,
    "fixed_jump": FixedJump,
    "biased_jump": BiasedJump,
    "laplace": Exponential,
}


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def family_named(name: str) -> type[Family]:
    """The class, whatever the name's case and spacing."""
    for own, family in FAMILIES.items():
        if _plain(str(name)) in (_plain(own), family.__name__.lower()):
            return family
    raise ValueError(unknown("kernel family", name, FAMILIES))


def name_of(family: type) -> str:
    """The name by which a family is stored and shown."""
    return next((name for name, own in FAMILIES.items() if own is family), family.__name__.lower())
