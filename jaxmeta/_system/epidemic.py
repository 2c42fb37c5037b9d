"""Age-of-infection models: their course, their generations, and their growth (Huang 2003, chapter 6)."""

import math
from collections.abc import Hashable
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .._model.densities import Densities
from .._model.infection import AgeOfInfection, Timing
from .._model.local import Map
from .._model.parameters import Parameters
from .._model.rules import Function, Rule
from .._modules import replaced
from .._numerics.special import gamma_tails
from .._results import checks
from .._results.codes import first_failure, passed_on
from .._results.status import Status
from .._types import ByPatch, ByTime, Checked, Code, Count, FlatOrFull, Scalar, Time
from .base import Extension, Path
from .equations import over_patches
from .flows import ContinuousTime
from .integrator import Integrator
from .maps import MapSystem

# The spores of older cohorts are summed for this many steps at once, as one matrix product.
_BLOCK = 16


def _unchanged(x: Densities, p: Parameters) -> Densities:
    return x


class _Offspring(eqx.Module):
    infection: Rule

    def __call__(self, x: Densities, p: Parameters, t: Time) -> Scalar:
        return self.infection([0.0], p, t)[0] * x[0]


class _Release(NamedTuple):
    """The share of its spores that a cohort releases in each step of this length."""

    step: float
    since_latency_ended: Float[Array, " step"]
    # For those infected at the start, from time 0.
    of_first_cohort: Float[Array, " step"]


class _History(NamedTuple):
    infected: ByPatch
    # Each step's cohort is filed under the step in which its latency ends.
    cohorts: Float[Array, "step patch"]


class EpidemicSystem(ContinuousTime):
    """A renewal equation, solved in fixed steps."""

    has_memory = True

    @property
    def _local(self) -> AgeOfInfection:
        assert isinstance(self.model.local, AgeOfInfection)
        return self.model.local

    def _timing(self, t: Time) -> Timing:
        return self._local._timing(self.model._first_patch, t)

    def _as_map(self, function: Function) -> MapSystem:
        rule = replaced(Rule(function, "AgeOfInfection"), species=self.species)
        return MapSystem(replaced(self.model, local=Map(rule)))

    def when_rare(self) -> MapSystem:
        """The map from one generation of infectives to the next."""
        return self._as_map(_Offspring(self._local.rule))

    def growth_in_time(self, t: Time, growth: Array) -> Array:
        """The root of the Euler-Lotka equation by Newton's method, for the log of a generation's growth."""
        latency, shape, rate = self._timing(t)
        # In y = log(1 + growth / rate) the equation is convex, and this start lies above its root.
        wait, gain = latency * rate, jnp.maximum(growth, 0)
        y = lax.stop_gradient(jnp.minimum(gain / shape, jnp.log1p(gain / (wait + 1e-30))))

        def improve(_: Count, y: Array) -> Array:
            return y - (wait * jnp.expm1(y) + shape * y - growth) / (wait * jnp.exp(y) + shape)

        found = rate * jnp.expm1(lax.fori_loop(0, 12, improve, y))
        found = jnp.where(growth == -jnp.inf, -rate, found)
        return jnp.where((latency >= 0) & (shape > 0) & (rate > 0), found, jnp.nan)

    def rate_status(self, t: Time, x: FlatOrFull) -> Code:
        """The movement rule carries spores as it would a map's densities."""
        return self._as_map(_unchanged).rate_status(t, x)

    def schedule(self, times: Checked) -> int:
        """The number of double steps that reach the last time."""
        if checks.traced(times):
            raise TypeError(
                "times sets the number of steps of an AgeOfInfection model; it cannot be traced."
            )
        step = self._local.step
        count = math.ceil((times[-1] - times[0]) / (2 * step) - 1e-9)
        if count * max(self.patches, count / 100) > 2**27:
            raise ValueError(
                f"{2 * count} steps of {step:g} on {self.patches} patches is too long a history of "
                "infections to keep; use a longer step, a shorter run or fewer patches."
            )
        return count

    def follow(
        self,
        y0: Array,
        times: ByTime,
        integrator: Integrator,
        schedule: Hashable = None,
        extension: Extension | None = None,
    ) -> Path:
        """Two runs of second order, with Richardson's extrapolation.

        Their difference tells if the step is too long.
        """
        assert isinstance(schedule, int)
        step = self._local.step
        fine, coarse = (
            self._course(y0[0], times, one) for one in self._releases(times[0], schedule)
        )
        # The logs are extrapolated, which suits exponential growth and keeps densities positive.
        alike = (coarse > fine / 2) & (coarse < 2 * fine)
        states = fine * jnp.cbrt(jnp.where(alike, fine / jnp.where(alike, coarse, 1), 1))
        middles = times[0] + step * (jnp.arange(2 * schedule, dtype=times.dtype) + 0.5)
        latency = jax.vmap(self._timing)(middles).latency
        rough = abs(fine - coarse).max(1) > 0.1 * fine.max(1)
        status = first_failure(
            passed_on(self.rate_status(times[0], y0)),
            (~jnp.isfinite(states).all(), Status.NOT_FINITE),
            (rough.any() | (latency.min() < 2 * step), Status.LONG_STEP),
        )
        return Path(states[:, None], status, jnp.int32(3 * schedule))

    def stretch(self, *arguments: object, **keywords: object) -> NoReturn:
        raise ValueError("an AgeOfInfection model depends on its past, so it has no Jacobian.")

    def _releases(self, t0: Scalar, count: int) -> tuple[_Release, _Release]:
        """For the model's step, and for twice that."""
        step, total = self._local.step, -(-count // _BLOCK) * _BLOCK
        latency, shape, rate = self._timing(t0 + step / 2)
        # The first cohort waits out its latency; a later one starts in the middle of a step.
        delays = jnp.stack([latency, 0 * latency + step / 2, 0 * latency + step])
        ages = jnp.arange(2 * total + 1, dtype=self.dtype)[None] * step - delays[:, None]
        spent = gamma_tails(shape, rate * jnp.maximum(ages, 0))

        def within(spent: Array) -> Array:
            # Differences of the smaller tail lose no digits.
            return jnp.where(spent[0, :, 1:] < 0.5, jnp.diff(spent[0]), -jnp.diff(spent[1]))

        fine, coarse = within(spent[:, 1::-1]), within(spent[:, ::-2, ::2])
        return _Release(step, *fine), _Release(2 * step, *coarse)

    def _new_infections(self, infected: ByPatch, dose: ByPatch, t: Scalar) -> ByPatch:
        """An exponential step, which is exact while susceptibles are used up in proportion."""

        def one(p: Parameters, infected: Scalar, dose: Scalar) -> Scalar:
            def per_spore(v: Scalar) -> Scalar:
                return jnp.asarray(self._local.rule([v], p, t)[0], self.dtype)

            value, slope = jax.jvp(per_spore, (infected,), (jnp.ones((), self.dtype),))
            z = slope * dose
            small = abs(z) < 1e-5
            return value * dose * jnp.where(small, 1 + z / 2, jnp.expm1(z) / jnp.where(small, 1, z))

        return over_patches(self.model, one, infected, dose)

    def _course(
        self, start: ByPatch, times: ByTime, release: _Release
    ) -> Float[Array, "time patch"]:
        step, dtype, total = release.step, self.dtype, len(release.of_first_cohort)
        carrier, places = self._as_map(_unchanged).ready(), jnp.arange(total)

        def shares_released(now: Int[Array, " now"], filed: Int[Array, " filed"]) -> Array:
            ages = now[:, None] - filed[None]
            return jnp.where(ages >= 0, release.since_latency_ended[jnp.maximum(ages, 0)], 0)

        def block(history: _History, steps: Int[Array, " step"]) -> tuple[_History, Array]:
            before = jnp.where(places[None] < steps[0], shares_released(steps, places), 0)

            def one_step(
                history: _History, given: tuple[Count, ByPatch]
            ) -> tuple[_History, ByPatch]:
                (infected, cohorts), (n, older) = history, given
                t = times[0] + (n + 0.5).astype(dtype) * step
                own_block = lax.dynamic_slice_in_dim(cohorts, steps[0], _BLOCK)
                recent = shares_released(n[None], steps)[0] @ own_block
                spores = older + recent + release.of_first_cohort[n] * start
                new = self._new_infections(infected, carrier.advance(t, spores[None])[0], t)
                # A latency that ends between two steps divides the cohort between them.
                due = n + jnp.maximum(self._timing(t).latency / step, 1)
                slot = jnp.floor(due).astype(int)
                shares = (
                    jnp.stack([1 - (due - slot), due - slot]).astype(dtype)[:, None] * new[None]
                )
                slot = jnp.minimum(slot, total)
                shares += lax.dynamic_slice_in_dim(cohorts, slot, 2)
                cohorts = lax.dynamic_update_slice_in_dim(cohorts, shares, slot, 0)
                return _History(infected + new, cohorts), infected + new

            return lax.scan(one_step, history, (steps, before @ history.cohorts[:total]))

        begun = _History(start, jnp.zeros((total + 2, len(start)), dtype))
        course = lax.scan(block, begun, places.reshape(-1, _BLOCK))[1].reshape(total, -1)
        place = (times - times[0]) / step
        after = jnp.clip(jnp.ceil(place - 1e-6).astype(int), 1, total)
        earlier = jnp.where((after == 1)[:, None], start[None], course[after - 2])
        return earlier + (place - (after - 1)).astype(dtype)[:, None] * (
            course[after - 1] - earlier
        )
