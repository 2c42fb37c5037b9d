"""The growth of departures from an equilibrium or a cycle, as a function of one parameter."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._analysis.equilibria.classifier import growth_rates, neutral_margin
from .._analysis.equilibria.stability import Stability, stability_of
from .._analysis.orbits.floquet import Floquet
from .._numerics.eigen import entry_at
from .._system.base import System
from .._types import Checked, Count, Flag, FlatOrFull, Scalar
from .crossing import Growth


class LastCycle(NamedTuple):
    """Where to start at the next value: the cycle at the last one, if any was `found`."""

    state: FlatOrFull
    period: Scalar
    found: Flag


class GrowthAlong(eqx.Module):
    """A system, the parameter that varies, the mode to watch, and any eigenvalues of Q - I to use."""

    system: System
    parameter: str = eqx.field(static=True)
    mode: Count | None
    connectivity: Array | None

    @property
    @abc.abstractmethod
    def precision(self) -> float | Scalar:
        """How closely a value can be located, relative to itself."""

    @abc.abstractmethod
    def start(self) -> LastCycle | None:
        """What the first value starts from."""

    @abc.abstractmethod
    def analysed(
        self, value: Scalar, last: LastCycle | None
    ) -> tuple[Stability | Floquet, LastCycle | None]:
        """The analysis at one value, and what the next one starts from."""

    @abc.abstractmethod
    def margin(self, found: Stability | Floquet, mode: Count) -> Scalar:
        """Growth closer to 0 than this is neutral."""

    def growth(self, value: Scalar, last: LastCycle | None) -> tuple[Growth, LastCycle | None]:
        """That of the mode that is watched, or else of the leading one."""
        found, last = self.analysed(value, last)
        mode = found.leading_mode if self.mode is None else self.mode
        rate = found.leading_growth if self.mode is None else entry_at(found.growth, mode)
        return Growth(rate, self.margin(found, mode), found.status), last

    def frequency(self, found: Stability | Floquet, mode: Count) -> Scalar:
        """That of the eigenvalue that gives a mode its growth, which a conserved total's does not."""
        time: Scalar | float
        if isinstance(found, Stability):
            if self.mode is None:
                return found.frequency
            values, multipliers, time = entry_at(found.eigenvalues, mode), self.system.is_map, 1.0
        else:
            values, multipliers, time = entry_at(found.multipliers, mode), True, found.period
        growth = growth_rates(values.real, values.imag, multipliers) / time
        value = entry_at(values, jnp.abs(growth - entry_at(found.growth, mode)).argmin())
        return abs(jnp.angle(value) if multipliers else value.imag)

    def without_derivatives(self) -> Self:
        return jax.tree.map(lambda v: lax.stop_gradient(v) if isinstance(v, Array) else v, self)


class OfEquilibrium(GrowthAlong):
    """Every value starts from the same guess, or from the model's own at that value."""

    guess: Checked | None

    @property
    def precision(self) -> float:
        return 8 * float(jnp.finfo(self.system.dtype).eps)

    def start(self) -> None:
        return None

    def analysed(self, value: Scalar, last: LastCycle | None) -> tuple[Stability, None]:
        system = self.system.with_params(**{self.parameter: value})
        return stability_of(system, self.guess, self.connectivity), None

    def margin(self, found: Stability | Floquet, mode: Count) -> Scalar:
        assert isinstance(found, Stability)
        sizes = abs(found.eigenvalues).max(1)
        size = sizes.max() if found.method == "full" else entry_at(sizes, mode)
        eps = float(jnp.finfo(sizes.dtype).eps)
        return jnp.asarray(neutral_margin(eps, 1.0 if self.system.is_map else size), sizes.dtype)


_AtValue = tuple[GrowthAlong, Scalar]


@eqx.filter_custom_jvp
def at_zero_growth(root: _AtValue, last: LastCycle | None) -> Scalar:
    """A value at which the growth is zero, with the derivative that the implicit function theorem gives."""
    return root[1]


@at_zero_growth.def_jvp
def _shift_of_zero(
    primals: tuple[_AtValue, LastCycle | None], tangents: tuple[_AtValue, LastCycle | None]
) -> tuple[Scalar, Scalar]:
    """The growth is differentiated in reverse, as a flow's solver is by default, whichever way is asked."""
    ((along, _), last), ((change, _), _) = primals, tangents
    value = at_zero_growth(*primals)
    moving = jax.tree.map(lambda v: v is not None, change, is_leaf=lambda v: v is None)
    varied, rest = eqx.partition(along, moving, is_leaf=lambda v: v is None)

    def growth(varied: GrowthAlong, value: Scalar) -> Scalar:
        return eqx.combine(varied, rest).growth(value, last)[0].rate

    by_numbers, by_value = jax.grad(growth, (0, 1))(varied, value)
    pairs = zip(jax.tree.leaves(by_numbers), jax.tree.leaves(change), strict=True)
    return value, -sum(((slope * step).real.sum() for slope, step in pairs), 0 * value) / by_value
