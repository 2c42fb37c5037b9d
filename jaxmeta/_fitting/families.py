"""The kernel that a fit starts from."""

import math
from typing import TypeAlias

import jax.numpy as jnp

from .._modules import replaced
from .._results import checks
from ..kernels import BiasedJump, FixedJump, InversePower, Kernel, Mixture, TwoDt
from ..kernels._base import checked_dim
from ..kernels._family import Family, Shaped
from ..kernels._names import FAMILIES, family_named
from .parameters import Parameter, Values

# A family's name or class, or a kernel to start from.
FamilyLike: TypeAlias = str | type[Kernel] | Kernel


def template_of(family: FamilyLike, dim: int, typical: float, fixed: Values | None) -> Kernel:
    """A given kernel as it is, or one of a family with about the `typical` distance."""
    dim = checked_dim(dim) or 2
    if isinstance(family, Kernel):
        kernel = replaced(family, dim=family._checked_dim(dim))
    else:
        kernel = _member_of(
            family_named(family) if isinstance(family, str) else family, dim, typical
        )
    if any(isinstance(part, FixedJump) for part in parts_of(kernel)):
        raise ValueError(
            "family: a fixed jump has no density, so no likelihood; its scale is the distance itself."
        )
    return kernel.with_params(**{k: v for k, v in (fixed or {}).items() if k in kernel.params})


def _member_of(family: type[Kernel], dim: int, scale: float) -> Kernel:
    if family not in FAMILIES.values() or not issubclass(family, Family):
        raise ValueError(
            f'family must be a name such as "lognormal", its class, or a kernel to start from; got '
            f"{family!r}. Give a Mixture or Custom as a kernel."
        )
    if issubclass(family, BiasedJump):
        return family(scale, 0.0, dim=dim)
    if issubclass(family, Shaped):
        # A power tail starts steep enough to have a mean.
        shapes: dict[type[Kernel], float] = {TwoDt: dim / 2 + 1, InversePower: dim + 2}
        return family(scale, shapes.get(family, 1.0), dim=dim)
    return family(scale, dim=dim)


def parts_of(kernel: Kernel) -> list[Kernel]:
    """The kernels of a mixture, or the kernel itself."""
    if isinstance(kernel, Mixture):
        return [part for own in kernel.kernels for part in parts_of(own)]
    return [kernel]


def parameters_of(kernel: Kernel) -> list[Parameter]:
    """Its parameters and their ranges."""
    return [Parameter(name, *limits) for name, limits in kernel._limits(kernel.dim or 2).items()]


def changed(kernel: Kernel, values: Values) -> Kernel:
    """The kernel at those of `values` that are its own."""
    return kernel._changed({k: jnp.asarray(v) for k, v in values.items() if k in kernel.params})


def is_bounded(kernel: Kernel) -> bool:
    """Whether any part has a longest jump."""
    return any(float(part._reach()) < math.inf for part in parts_of(kernel))


def is_finite_at_zero(kernel: Kernel, lost_powers: int) -> bool:
    """Whether the density of distance, over that power of it, is finite and above 0 at 0 for any shape."""
    powers = [
        part._power_at_zero(kernel.dim or 2)
        for part in parts_of(kernel)
        if isinstance(part, Family)
    ]
    # A power that depends on a parameter is an array.
    return all(isinstance(power, int) and power == lost_powers for power in powers)


def checked_fixed(fixed: Values | None) -> dict[str, float]:
    """Plain numbers by name."""
    return {k: float(checks.number(f"fixed[{k!r}]", v)) for k, v in (fixed or {}).items()}
