"""Dispersal kernels: where a jump ends, on a line or in the plane.

A kernel's first argument is its scale. Its methods take `dim`, 1 or 2, unless the kernel was given
its own. `spatial_density` is per length or area; `distance_density` is that of the distance.
"""

from ._base import Kernel
from ._combined import Custom, Mixture
from ._distances import Gamma, Lognormal, Wald, Weibull
from ._jumps import BiasedJump, FixedJump
from ._levy import Levy
from ._profiles import Bessel, Exponential, ExponentialPower, Gaussian, InversePower, TopHat, TwoDt

Laplace = Exponential

__all__ = [
    "Bessel", "BiasedJump", "Custom", "Exponential", "ExponentialPower", "FixedJump", "Gamma",
    "Gaussian", "InversePower", "Kernel", "Laplace", "Levy", "Lognormal", "Mixture", "TopHat",
    "TwoDt", "Wald", "Weibull",
]  # fmt: skip
