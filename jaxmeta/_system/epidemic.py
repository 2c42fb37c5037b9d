"""Age-of-infection models: their course, their generations, and their growth."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._analysis.equilibria.spectrum import require_dense, spectrum
from .._model.infection import AgeOfInfection
from .._model.local import Map
from .._model.model import Model
from .._model.rules import Parameters, Rule, state_type
from .._modules import replaced
from .._numerics.special import gamma_tails
from .._results import checks
from .._results.status import Status, first_failure, passed_on
from .._space.base import made_ready
from .equations import advance, over_patches, rate_status
from .integrate import Path
from .modes import mode_matrices, why_no_modes

# The spores of older cohorts are summed for this many steps at once, as one matrix product.
_BLOCK = 16


def _unchanged(x: Any, p: Parameters) -> Any:
    return x


class _Offspring(eqx.Module):
    infection: Rule

    def __call__(self, x: Any, p: Parameters, t: Any) -> Any:
        return self.infection(type(x)(0 * x[0]), p, t=t)[0] * x[0]


def generations_of(model: Model) -> Model:
    """The map from one generation of infectives to the next, while they are rare."""
    return replaced(model, local=Map(Rule(_Offspring(model.local.rule), "infection")))


def growth_in_time(model: Model, t: Any, per_generation: Array) -> Array:
    """The root of the Euler-Lotka equation, for the log of a generation's growth."""
    latency, shape, rate = model.local._timing(model.params, t, model.dtype)  # type: ignore[attr-defined]
    # In y = log(1 + growth / rate) the equation is convex, and this start lies above its root.
    wait, gain = latency * rate, jnp.maximum(per_generation, 0)
    y = lax.stop_gradient(jnp.minimum(gain / shape, jnp.log1p(gain / (wait + 1e-30))))

    def improve(_: Any, y: Array) -> Array:
        return y - (wait * jnp.expm1(y) + shape * y - per_generation) / (wait * jnp.exp(y) + shape)

    growth = rate * jnp.expm1(lax.fori_loop(0, 12, improve, y))
    growth = jnp.where(per_generation == -jnp.inf, -rate, growth)
    return jnp.where((latency >= 0) & (shape > 0) & (rate > 0), growth, jnp.nan)


def reproduction_number(model: Model, *, time: float = 0.0) -> Array:
    """R0 of an `AgeOfInfection` model, with its parameters as they are at `time`.

    It is the growth from one generation to the next while infection is rare, less any spores that
    the space loses.
    """
    if not isinstance(model, Model) or not isinstance(model.local, AgeOfInfection):
        raise ValueError(f"reproduction_number needs an AgeOfInfection model, got {model!r}.")
    if reason := why_no_modes(model):
        require_dense(model, "reproduction_number", reason)
    return _reproduction(generations_of(model), checks.number("time", time).astype(model.dtype))


@jax.jit
def _reproduction(model: Model, t: Array) -> Array:
    if why_no_modes(model):
        nobody = jnp.zeros((1, model.patches), model.dtype)
        matrix = jax.jacfwd(advance, 1)(t, nobody, model).reshape(model.patches, -1)
        return jnp.exp(spectrum(matrix, True).growth[0])
    flat = [jnp.full(1, model._spaces[0]._arriving - 1, model.dtype)]
    return mode_matrices(model, jnp.zeros(1, model.dtype), t, flat)[0, 0, 0]


def steps_for(model: Model, times: Any) -> int:
    """The number of double steps that reach the last time."""
    if checks.traced(times):
        raise TypeError(
            "times sets the number of steps of an AgeOfInfection model; it cannot be traced."
        )
    step = model.local.step  # type: ignore[attr-defined]
    count = math.ceil((times[-1] - times[0]) / (2 * step) - 1e-9)
    if count * max(model.patches, count / 100) > 2**27:
        raise ValueError(
            f"{2 * count} steps of {step:g} on {model.patches} patches is too long a history of "
            "infections to keep; use a longer step, a shorter run or fewer patches."
        )
    return count


def follow_epidemic(model: Model, x0: Array, times: Array, count: int) -> Path:
    """Two runs of second order, extrapolated. Their difference tells if the step is too long."""
    local: Any = model.local
    carrier = made_ready(replaced(model, local=Map(_unchanged)))
    fine, coarse = (
        _course(model, carrier, x0[0], times, step, released)
        for step, released in _releases(model, times[0], count).items()
    )
    alike = (coarse > fine / 2) & (coarse < 2 * fine)
    states = fine * jnp.cbrt(jnp.where(alike, fine / jnp.where(alike, coarse, 1), 1))
    middles = times[0] + local.step * (jnp.arange(2 * count, dtype=times.dtype) + 0.5)
    latency = jax.vmap(lambda t: local._timing(model.params, t, model.dtype)[0])(middles)
    rough = abs(fine - coarse).max(1) > 0.1 * fine.max(1)
    status = first_failure(
        passed_on(rate_status(carrier, x0, times[0])),
        (~jnp.isfinite(states).all(), Status.NOT_FINITE),
        (rough.any() | (latency.min() < 2 * local.step), Status.LONG_STEP),
    )
    return states[:, None], status, jnp.int32(3 * count)


def _releases(model: Model, t0: Array, count: int) -> dict[float, Array]:
    """By step length: the spores that a cohort, and the first cohort, release in each step."""
    local: Any = model.local
    total = -(-count // _BLOCK) * _BLOCK
    latency, shape, rate = local._timing(model.params, t0 + local.step / 2, model.dtype)
    delays = jnp.stack([latency, 0 * latency + local.step / 2, 0 * latency + local.step])
    ages = jnp.arange(2 * total + 1, dtype=model.dtype)[None] * local.step - delays[:, None]
    spent = gamma_tails(shape, rate * jnp.maximum(ages, 0))

    def within(spent: Array) -> Array:
        return jnp.where(spent[0, :, 1:] < 0.5, jnp.diff(spent[0]), -jnp.diff(spent[1]))

    return {local.step: within(spent[:, 1::-1]), 2 * local.step: within(spent[:, ::-2, ::2])}


def _course(
    model: Model, carrier: Model, start: Array, times: Array, step: float, released: Array
) -> Array:
    """Each step's cohort is filed under the step in which its latency ends."""
    local: Any = model.local
    (by_age, by_first), dtype, total = released, start.dtype, released.shape[1]
    places = jnp.arange(total)

    def weights(now: Array, filed: Array) -> Array:
        ages = now[:, None] - filed[None]
        return jnp.where(ages >= 0, by_age[jnp.maximum(ages, 0)], 0)

    def infected(v: Array, spores: Array, t: Array) -> Array:
        def one(x: list[Array], p: Parameters, dose: Array) -> Array:
            def per_spore(v: Array) -> Array:
                return jnp.asarray(local.rule(state_type(model.species)(v), p, t=t)[0], dtype)

            # An exponential step is exact while susceptibles are used up in proportion.
            value, slope = jax.jvp(per_spore, (x[0],), (jnp.ones((), dtype),))
            z = slope * dose
            small = abs(z) < 1e-5
            return value * dose * jnp.where(small, 1 + z / 2, jnp.expm1(z) / jnp.where(small, 1, z))

        return over_patches(model, one, v[None], advance(t, spores[None], carrier)[0])

    def block(state: tuple[Array, Array], steps: Array) -> tuple[Any, Array]:
        older = jnp.where(places[None] < steps[0], weights(steps, places), 0) @ state[1][:total]

        def one_step(state: tuple[Array, Array], given: Any) -> tuple[Any, Array]:
            (v, filed), (n, older) = state, given
            t = times[0] + (n + 0.5).astype(dtype) * step
            recent = weights(n[None], steps)[0] @ lax.dynamic_slice_in_dim(filed, steps[0], _BLOCK)
            new = infected(v, older + recent + by_first[n] * start, t)
            due = n + jnp.maximum(local._timing(model.params, t, dtype)[0] / step, 1)
            slot = jnp.floor(due).astype(int)
            shares = jnp.stack([1 - (due - slot), due - slot]).astype(dtype)[:, None] * new[None]
            slot = jnp.minimum(slot, total)
            shares += lax.dynamic_slice_in_dim(filed, slot, 2)
            return (v + new, lax.dynamic_update_slice_in_dim(filed, shares, slot, 0)), v + new

        return lax.scan(one_step, state, (steps, older))

    empty = jnp.zeros((total + 2, len(start)), dtype)
    history = lax.scan(block, (start, empty), places.reshape(-1, _BLOCK))[1].reshape(total, -1)
    place = (times - times[0]) / step
    after = jnp.clip(jnp.ceil(place - 1e-6).astype(int), 1, total)
    before = jnp.where((after == 1)[:, None], start[None], history[after - 2])
    return before + (place - (after - 1)).astype(dtype)[:, None] * (history[after - 1] - before)
