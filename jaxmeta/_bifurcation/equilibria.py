"""Search a box of densities for the equilibria of the whole system."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.calls import compiled
from .._model.model import Model
from .._numerics.newton import newton
from .._results import checks
from .._results.messages import warn
from .._results.result import Result, auxiliary, variable
from .._system.base import System
from .._system.choice import system_of
from .._system.random_starts import box_of
from .._system.requirements import require_dense, require_steady
from .._tracing.markers import is_tracing
from .problem import first_alike

_BLOCK = 128
_SAME = 1e-6


class Equilibria(Result):
    """The equilibria that a search found, flat ones first. Arrays have a row for each.

    Attributes:
        states: (found, species, patch).
        eigenvalues: (found, root) of the full Jacobian, the fastest growing first.
        leading_growth: The largest real part, or for a map the log of the largest modulus.
        stable: Whether every departure decays.
        boundary: Whether a species is absent from a patch.
        flat: Whether all patches are alike.
        symmetry: (found, patch): the first patch that each equals; (0, 1, 0, 1) alternates.
        family: Equal for states that differ only in the order of their patches.
        hits: How many starts reached it. If some have only a few, there may well be more to find.
    """

    states: Any = variable("found", "species", "patch")
    eigenvalues: Any = variable("found", "root")
    leading_growth: Any = variable("found")
    stable: Any = variable("found")
    boundary: Any = variable("found")
    flat: Any = variable("found")
    symmetry: Any = variable("found", "patch")
    family: Any = variable("found")
    hits: Any = variable("found")
    species: tuple[str, ...] = auxiliary(static=True)
    _rows = "found"


def equilibria(
    model: Model, low: Any, high: Any, *, starts: int = 2048, seed: int = 0
) -> Equilibria:
    """The equilibria from `low` to `high`, boundary ones included, by Newton's method from many starts.

    A search cannot prove that it has found them all.

    Args:
        model: The model.
        low: The least densities: a number, one for each species, or (species, patch).
        high: The greatest.
        starts: How many starts.
        seed: Chooses the starts.
    """
    system = system_of(model)
    require_steady(system, "equilibria")
    box = box_of(system, low, high)
    if is_tracing() or checks.traced(system, box):
        raise TypeError(
            "equilibria cannot run under sweep, jit or vmap, since their number varies; loop."
        )
    require_dense(system, "equilibria", "it searches all patterns")
    system = system.astype("float64")
    low, high = (np.asarray(system.in_every_patch(limit), float) for limit in box)
    scale = np.maximum(abs(low), abs(high)).max(1, keepdims=True)
    scale = np.where(scale > 0, scale, 1)
    rng = np.random.default_rng(checks.whole("seed", seed, 0))
    blocks = [
        _search(system, _starts(rng, low, high), rng.random(_BLOCK) < 0.5 * (not system.signed))
        for _ in range(-(-checks.whole("starts", starts) // _BLOCK))
    ]
    roots, found = (np.concatenate(part) for part in zip(*blocks, strict=True))
    roots = np.where(abs(roots) < 1e-11 * scale, 0, roots)
    inside = ((roots >= low - 1e-9 * scale) & (roots <= high + 1e-9 * scale)).all((1, 2))
    roots = roots[found & inside]
    first, hits = np.unique(
        first_alike((roots / scale).reshape(-1, low.size), _SAME), return_counts=True
    )
    return _described(system, roots[first], hits, scale)


def _starts(rng: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Spread evenly or crowded near `low`; some flat or with repeated patches; some with zeros."""
    k, n = low.shape
    share = rng.random((_BLOCK, k, n)) ** rng.choice([1, 1, 3], (_BLOCK, 1, 1))
    absent = rng.random((_BLOCK, k, n)) < rng.choice([0, 0, 0.3, 0.6], (_BLOCK, k, 1))
    absent |= rng.random((_BLOCK, k, 1)) < 0.12
    kinds = rng.choice([1, 2, n, n], (_BLOCK, 1, 1))
    source = np.where(kinds == n, np.arange(n), rng.integers(0, n, (_BLOCK, 1, n)) % kinds)
    share, absent = (np.take_along_axis(v, source, 2) for v in (share, absent))
    return np.where(absent, np.clip(0, low, high), low + share * (high - low))


@compiled
def _search(system: System, starts: Array, per_capita: Array) -> tuple[Array, Array]:
    def one(start: Array, per_capita: Array) -> tuple[Array, Array]:
        def equations(x: Array) -> Array:
            return system.residual(x.reshape(start.shape)).ravel()

        x, found = newton(equations, start.ravel(), iterations=100, per_capita=per_capita)
        return x.reshape(start.shape), found

    return jax.vmap(one)(starts, per_capita)


@compiled
def _linearised(system: System, x: Array) -> tuple[Array, Array]:
    return system.jacobian(0.0, x), system.rate_status(0.0, x)


def _described(
    system: System, states: np.ndarray, hits: np.ndarray, scale: np.ndarray
) -> Equilibria:
    size, n = len(scale) * system.patches, system.patches
    linear = [_linearised(system, x) for x in states]
    good = np.array([status == 0 and np.isfinite(matrix).all() for matrix, status in linear], bool)
    if not good.all():
        warn(
            f"{(~good).sum()} equilibria have a movement rate beyond its limits, or no finite "
            "Jacobian; their eigenvalues are NaN. Check the movement rule, and use jm.power for roots."
        )
    values = np.full((len(states), size), np.nan, complex)
    for index in np.flatnonzero(good):
        values[index] = np.linalg.eigvals(np.asarray(linear[index][0]))
    growth = np.log(np.maximum(abs(values), 1e-300)) if system.is_map else values.real
    values, growth = np.take_along_axis(values, np.argsort(-growth, 1), 1), growth.max(1)
    noise = 1e-12 * (1 if system.is_map else abs(values).max(1))
    if (singular := (abs(values - system.is_map).min(1) < 1e4 * noise).sum()) > 10:
        warn(f"{singular} equilibria are singular; they are probably samples of a continuum.")
    scaled = states / scale
    symmetry = np.array([first_alike(x.T, _SAME) for x in scaled], int).reshape(-1, n)
    sorted_patches = [x[:, np.lexsort(x.round(5))].ravel() for x in scaled]
    family = first_alike(np.reshape(sorted_patches, (-1, size)), 10 * _SAME)
    flat = ~symmetry.any(1)
    order = np.lexsort(
        (*-scaled.reshape(-1, size).round(5).T[::-1], scaled.sum((1, 2))[family], ~flat)
    )
    family = np.unique(first_alike(family[order, None], 0), return_inverse=True)[1]
    columns: Any = (
        states,
        values,
        growth,
        growth < -noise,
        (states == 0).any((1, 2)),
        flat,
        symmetry,
    )
    fields: Any = (*(column[order] for column in columns), family, hits[order], system.species)
    return Equilibria(jnp.int32(0), *fields)
