"""The growth of departures from an equilibrium or a cycle, as a function of one parameter."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._analysis.equilibria.classifier import growth_rates, neutral_margin
from .._analysis.equilibria.stability import Stability, stability_of
from .._analysis.orbits.floquet import Floquet, cycle_search, floquet_of
from .._modules import replaced
from .._numerics.eigen import entry_at
from .._results.codes import first_failure, passed_on
from .._results.result import blanked
from .._results.status import Status
from .._system.base import System
from .._system.integrator import Integrator
from .._types import Checked, Count, Flag, FlatOrFull, Scalar
from .crossing import Growth
from .forcing import period_after_change, repeats

# How long an orbit may take to come near its cycle.
_MOST_PERIODS = 300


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

    def growth(self, value: Scalar, last: LastCycle | None) -> tuple[Growth, LastCycle | None]:
        """That of the mode that is watched, or else of the leading one."""
        found, last = self.analysed(value, last)
        mode = found.leading_mode if self.mode is None else self.mode
        rate = found.leading_growth if self.mode is None else entry_at(found.growth, mode)
        margin = self.margin(found, mode).astype(rate.dtype)
        return Growth(blanked(found.status != 0, rate), margin, found.status), last

    def searched(self, value: Scalar, last: LastCycle | None) -> tuple[Growth, LastCycle | None]:
        """`growth` as a step of a search, which need not be differentiable."""
        return self.growth(value, last)

    def margin(self, found: Stability | Floquet, mode: Count) -> Scalar:
        """Growth closer to 0 than this is neutral."""
        if isinstance(found, Floquet):
            # A verdict's margin allows for a double multiplier, and would blur the value.
            return jnp.asarray(neutral_margin(self.precision)) / found.period
        assert found._margin is not None
        return entry_at(jnp.broadcast_to(found._margin, found.growth.shape), mode)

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
    count: int | None = eqx.field(static=True, default=None)

    @property
    def precision(self) -> float:
        return 8 * float(jnp.finfo(self.system.dtype).eps)

    def start(self) -> None:
        return None

    def analysed(self, value: Scalar, last: LastCycle | None) -> tuple[Stability, None]:
        system = self.system.with_params(**{self.parameter: value})
        return stability_of(system, self.guess, self.connectivity, count=self.count), None


class _Attempt(NamedTuple):
    growth: Growth
    cycle: LastCycle
    tries: Count


class _Settling(NamedTuple):
    state: FlatOrFull
    rounds: Count
    going: Flag


class OfCycle(GrowthAlong):
    """Each value shoots from the last one's cycle, and so follows it where it is unstable too."""

    guess: FlatOrFull
    # Whether the guess is known to be a point of an unstable cycle, which an orbit would leave.
    unstable: Flag
    # At the system's own parameters.
    period: Checked | int
    integrator: Integrator

    @property
    def precision(self) -> float | Scalar:
        eps = float(jnp.finfo(self.system.dtype).eps)
        return 64 * eps if self.system.is_map else self.integrator.rtol

    def start(self) -> LastCycle:
        return LastCycle(self.guess, jnp.asarray(self.period, self.guess.dtype), self.unstable)

    def _period_at(self, system: System, last: LastCycle) -> Checked | int:
        if system.is_map or system.is_forced:
            return period_after_change(self.system, system, self.period)
        return last.period

    def analysed(self, value: Scalar, last: LastCycle | None) -> tuple[Floquet, LastCycle]:
        assert last is not None
        system = self.system.with_params(**{self.parameter: value})
        period = self._period_at(system, last)
        hints = cycle_search(system, period, 1)._replace(direct=True)
        found = floquet_of(system, last.state, hints, self.connectivity, self.integrator)
        if system.is_forced:
            wrong = ~repeats(system, last.state, period)
            status = first_failure((wrong, Status.WRONG_PERIOD), passed_on(found.status))
            found = replaced(found, status=status)
        cycle = LastCycle(found.state, found.period, found.status == 0)
        kept = last._replace(found=cycle.found)
        return found, jax.tree.map(lambda new, old: jnp.where(cycle.found, new, old), cycle, kept)

    def searched(self, value: Scalar, last: LastCycle | None) -> tuple[Growth, LastCycle]:
        """With no cycle in hand the orbit settles first. If one way fails, the other is tried."""
        assert last is not None
        system = self.system.with_params(**{self.parameter: value})

        def attempt(before: _Attempt) -> _Attempt:
            settles = last.found == (before.tries > 0)
            state = self._settled(system, last, settles)
            growth, cycle = self.growth(value, last._replace(state=state))
            assert cycle is not None
            state = jnp.where(cycle.found, cycle.state, last.state)
            return _Attempt(growth, cycle._replace(state=state), before.tries + 1)

        zero = jnp.zeros((), jnp.int32)
        first = _Attempt(Growth(0 * value, 0 * value, zero + Status.NO_CYCLE), last, zero)
        done = lax.while_loop(lambda s: (s.growth.status != 0) & (s.tries < 2), attempt, first)
        return done.growth, done.cycle

    def _settled(self, system: System, last: LastCycle, wanted: Flag) -> FlatOrFull:
        times = jnp.arange(2, dtype=last.state.dtype) * self._period_at(system, last)

        def one_period(s: _Settling) -> _Settling:
            state = system.follow(s.state, times, self.integrator).states[-1]
            moving = (abs(state - s.state) > 1e-3 * abs(state)).any() & (s.rounds < _MOST_PERIODS)
            return _Settling(jnp.where(jnp.isfinite(state), state, s.state), s.rounds + 1, moving)

        first = _Settling(last.state, jnp.zeros((), jnp.int32), wanted)
        return lax.while_loop(lambda s: s.going, one_period, first).state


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
