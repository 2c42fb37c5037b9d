"""The value of a parameter at which stability is lost, as a JAX function."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.equilibria.stability import Stability, stability_of
from .._compiler.calls import compiled
from .._model.model import Model
from .._model.parameters import PerPatch
from .._numerics.eigen import entry_at
from .._results import checks
from .._results.codes import first_failure
from .._results.result import Result, auxiliary, blanked, reported, variable
from .._results.status import Status
from .._system.base import System
from .._system.choice import system_of
from .._system.requirements import require_steady
from .._system.starts import state_of
from .._types import Numbers


class Critical(Result):
    """Where the leading growth crosses zero.

    Attributes:
        value: The parameter's value.
        leading_mode: The mode that crosses.
        frequency: Its angular frequency.
        unstable_above: Whether it grows at higher values of the parameter, rather than lower.
        equilibrium: The equilibrium there.
    """

    value: Array = variable()
    leading_mode: Array = variable()
    frequency: Array = variable()
    unstable_above: Array = variable()
    equilibrium: Array = variable("species", "patch")
    species: tuple[str, ...] = auxiliary(static=True)


def one_number(system: System, parameter: str) -> Any:
    """The value of a parameter that can be followed."""
    value = system.value_of(parameter)
    if isinstance(value, PerPatch) or np.ndim(value):
        raise ValueError(
            f"parameter {parameter!r} is an array; add one number that scales it, and follow that."
        )
    return value


def checked_limits(limits: Any) -> Any:
    """Two different numbers."""
    values = checks.floats("limits", limits)
    if values.shape != (2,) or (not checks.traced(values) and values[0] == values[1]):
        raise ValueError(f"limits must be two different numbers, such as (0, 10); got {limits!r}.")
    return values


def critical(
    model: Model,
    guess: Any,
    parameter: str,
    limits: Any,
    *,
    mode: int | None = None,
    connectivity: Numbers | None = None,
    steps: int = 50,
) -> Critical:
    """The first value of `parameter`, going from `limits[0]` to `limits[1]`, at which stability changes.

    It works under `sweep`, `vmap` and `grad`. Values without an equilibrium are passed over.

    Args:
        model: The model.
        guess: As for `stability`; None for the model's own.
        parameter: The name of one number.
        limits: Where the search starts and ends; they may fall.
        mode: Watch only this mode's growth.
        connectivity: As for `stability`.
        steps: How many equal steps to look in; equal in ratio if the limits span over 100 times.
    """
    system = system_of(model)
    require_steady(system, "critical")
    one_number(system, parameter)
    guess = None if guess is None else state_of(system, "guess", guess)
    limits = checked_limits(limits).astype(system.dtype)
    if mode is not None and not checks.traced(mode):
        count = system.patches * (len(system.species) if system.why_no_modes else 1)
        count = count if connectivity is None else jnp.size(jnp.asarray(connectivity))
        if checks.whole("mode", mode, 0) >= count:
            raise ValueError(f"mode is {mode}, but there are {count} modes, counted from 0.")
    which = None if mode is None else jnp.asarray(mode, jnp.int32)
    if connectivity is not None:
        connectivity = jnp.asarray(connectivity)
    found = _critical(
        system, guess, parameter, limits, which, connectivity, checks.whole("steps", steps)
    )
    return reported(found, "critical")


class _Bracket(NamedTuple):
    a: Array
    growth_a: Array
    b: Array
    growth_b: Array
    tries: Array
    closing: Array


@compiled
def _critical(
    system: System,
    guess: Any,
    parameter: str,
    limits: Array,
    mode: Array | None,
    connectivity: Any,
    steps: int,
) -> Critical:
    def analysed(value: Array) -> Stability:
        return stability_of(system.with_params(**{parameter: value}), guess, connectivity)

    def growth(value: Array) -> Array:
        found = analysed(value)
        own = found.leading_growth if mode is None else entry_at(found.growth, mode)
        return jnp.maximum(own, -1e30)

    def search(growth: Any, limits: Array) -> tuple[Array, Array]:
        low, high = limits
        ratio, eps = high / jnp.where(low == 0, jnp.inf, low), jnp.finfo(limits.dtype).eps
        geometric = (ratio > 100) | ((ratio > 0) & (ratio < 0.01))

        def narrow(s: _Bracket) -> _Bracket:
            share = s.tries.astype(low.dtype) / steps
            scanned = jnp.where(geometric, low * abs(ratio) ** share, low + share * (high - low))
            secant = s.b - s.growth_b * (s.b - s.a) / (s.growth_b - s.growth_a)
            # The Illinois rule, with a halving now and then to get past a kink.
            value = jnp.where(
                s.closing, jnp.where(s.tries % 4 == 0, (s.a + s.b) / 2, secant), scanned
            )
            now = growth(value)
            crossed = (jnp.sign(now) * jnp.sign(s.growth_b) <= 0) & (now != s.growth_b)
            a, growth_a = (
                jnp.where(crossed, s.b, s.a),
                jnp.where(crossed, s.growth_b, s.growth_a / 2),
            )
            return _Bracket(a, growth_a, value, now, s.tries + 1, s.closing | crossed)

        def going(s: _Bracket) -> Array:
            wide = abs(s.a - s.b) > 8 * eps * (abs(s.b) + eps * abs(high - low))
            unsolved = wide & (abs(s.growth_b) > 0) & (s.tries < steps + 120)
            return jnp.where(s.closing, unsolved, s.tries <= steps)

        nan = jnp.nan * low
        s = lax.while_loop(
            going, narrow, _Bracket(low, nan, low, nan, jnp.int32(0), jnp.array(False))
        )
        # A jump between two equilibria also closes the bracket, but not at zero growth.
        found = s.closing & (abs(s.growth_b) < jnp.sqrt(eps))
        rising = jnp.where(s.growth_a > 0, s.a > s.b, s.a < s.b)
        return s.b, jnp.stack([found, rising]).astype(low.dtype)

    value, flags = lax.custom_root(
        growth,
        limits[0],
        lambda f, _: search(f, lax.stop_gradient(limits)),
        lambda g, y: y / g(jnp.ones_like(y)),
        has_aux=True,
    )
    there, (found, rising) = analysed(value), lax.stop_gradient(flags) > 0
    status, which = (
        first_failure((~found, Status.NO_CROSSING)),
        there.leading_mode if mode is None else mode,
    )
    fastest = entry_at(there.eigenvalues[:, 0], which)
    frequency = (
        there.frequency
        if mode is None
        else abs(jnp.angle(fastest) if system.is_map else fastest.imag)
    )
    return Critical(
        status,
        blanked(~found, value),
        jnp.where(found, which, -1),
        blanked(~found, frequency),
        found & rising,
        blanked(~found, there.equilibrium),
        system.species,
    )
