"""Convolution on a grid, accurate in every cell however small the result is there.

An FFT's error is the same everywhere, about 1e-16 of the largest value. That would seed an invader
far ahead of its front; and cutting it off would slow the front, or stop it from accelerating. So
the FFT's result is used only if every cell stands well clear of that error. Otherwise the sum is
taken directly, or on a large grid by exact FFTs of its digits.

This is a JAX primitive because the choice depends on the values. Each derivative, being another
convolution, then makes its own choice, and `vmap` does not run every method for every member.
"""

import functools
import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Bool, Float, Inexact

from .exact_sums import Blocks, Cells, Shape, digit_sum, digit_sum_error, direct_sum

# What becomes of the part of the torus that lies beyond the grid. With "crop", what lands there is
# lost. With "fold", it is reflected back. "mirror" is the transpose of that: it is filled with the
# grid's mirror image beforehand.
Beyond: TypeAlias = Literal["crop", "fold", "mirror"]
_TRANSPOSED: dict[Beyond, Beyond] = {"crop": "crop", "fold": "mirror", "mirror": "fold"}

Spectrum: TypeAlias = Inexact[Array, "*wave"]
# Its real part, and the imaginary one if there is any. Diffrax warns of complex arguments.
SpectrumParts: TypeAlias = Float[Array, " part *wave"]


def convolve(
    values: Float[Array, "*cell"],
    weights: Float[Array, "*offset"],
    spectrum: SpectrumParts,
    beyond: Beyond,
) -> Float[Array, "*cell"]:
    """The sum over j of `values[j] * weights[i - j]`, with offsets taken round a torus.

    The torus has the shape of `weights`: that of the grid, or twice as long each way. `spectrum`
    is `rfftn(weights)`, which a loop need then not repeat.
    """
    parts = lax.stop_gradient(spectrum).astype(values.dtype)
    waves = parts[0] if len(parts) == 1 else lax.complex(*parts)
    operands = values, weights.astype(values.dtype), waves
    return _convolution.bind(*(operand[None] for operand in operands), beyond=beyond)[0]


def absolute_error(grid: Shape, torus: Shape, beyond: Beyond) -> float:
    """The error relative to the largest value, for weights up to 1; 0 if the sum can be direct."""
    blocks = Blocks.of(grid, torus, torus if beyond == "fold" else grid)
    return 0.0 if _affordable_offsets(blocks, torus) >= blocks.offsets else digit_sum_error(torus)


def onto_grid(on_torus: Array, grid: Shape, beyond: Beyond) -> Array:
    """Crop or fold the last axes to the grid's shape."""
    for axis, n in enumerate(grid, on_torus.ndim - len(grid)):
        if on_torus.shape[axis] > n:
            inside, outside = jnp.split(on_torus, [n], axis)
            on_torus = inside + jnp.flip(outside, axis) if beyond == "fold" else inside
    return on_torus


def _affordable_offsets(blocks: Blocks, torus: Shape) -> int:
    """How many blocks may be summed directly: a billion products, or what the digits would cost."""
    return max(2**30, 2**13 * math.prod(torus)) // blocks.work_per_offset


@functools.partial(jax.jit, static_argnames="beyond")
def _evaluate(values: Cells, weights: Cells, *spectrum: Spectrum, beyond: Beyond) -> Cells:
    """`weights` and any `spectrum` have one member for all, or one for each."""
    grid, torus, axes = values.shape[1:], weights.shape[1:], tuple(range(1, values.ndim))
    if beyond == "mirror":
        values = jnp.pad(values, [(0, 0), *((0, n) for n in grid)], "symmetric")
    waves = spectrum[0] if spectrum else jnp.fft.rfftn(weights, axes=axes)
    transform = jnp.fft.rfftn(values, torus, axes)
    landed = jnp.fft.irfftn(transform * waves.astype(transform.dtype), torus, axes)
    landed = onto_grid(landed, grid, beyond)

    # Above this level the FFT is right to eps^(2/3), which is 4e-11 in double precision.
    eps = float(jnp.finfo(values.dtype).eps)
    high, low = values.max(axes, keepdims=True), values.min(axes, keepdims=True)
    level = eps ** (1 / 3) * jnp.maximum(high, -low) * abs(weights).sum(axes, keepdims=True)
    small = (abs(landed) < level).sum(axes)
    # A result of both signs must pass through 0, where no method is accurate.
    crossings = jnp.where((landed < -level).any(axes) & (landed > level).any(axes), 0.01, 0)
    doubtful = small > crossings * math.prod(grid)

    def redone() -> Cells:
        exact = _exactly(values, weights, doubtful, grid, beyond, eps ** (2 / 3))
        return jnp.where(jnp.expand_dims(doubtful, axes), exact, landed)

    return lax.cond(doubtful.any(), redone, lambda: landed)


def _exactly(
    values: Cells,
    weights: Cells,
    wanted: Bool[Array, " member"],
    grid: Shape,
    beyond: Beyond,
    tolerance: float,
) -> Cells:
    """By the direct sum if the kernel's reach allows, and otherwise by digits."""
    torus = weights.shape[1:]
    window = torus if beyond == "fold" else grid
    blocks = Blocks.of(values.shape[1:], torus, window)
    affordable = _affordable_offsets(blocks, torus)

    def directly() -> Cells:
        total = direct_sum(values, weights, window, lambda rows: onto_grid(rows, grid[1:], beyond))
        return onto_grid(total, grid, beyond)

    def by_digits(member: Array) -> Array:
        to_grid = functools.partial(onto_grid, grid=grid, beyond=beyond)
        return lax.cond(
            wanted[member],
            lambda: digit_sum(values[member], weights[member % len(weights)], to_grid, tolerance),
            lambda: jnp.zeros(grid, values.dtype),
        )

    if affordable >= blocks.offsets:
        return directly()
    needed = (blocks.diagonals(weights) != 0).any((0, 2)).sum()
    return lax.cond(
        needed <= affordable, directly, lambda: lax.map(by_digits, jnp.arange(len(values)))
    )


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, beyond: Beyond
) -> tuple[Cells, Cells]:
    """The product rule. The spectrum only repeats the weights, so its own change is left out."""
    values, weights, *spectrum = primals
    result, terms = _convolution.bind(*primals, beyond=beyond), []
    if not isinstance(tangents[0], ad.Zero):
        terms.append(_convolution.bind(tangents[0], weights, *spectrum, beyond=beyond))
    if not isinstance(tangents[1], ad.Zero):
        terms.append(_convolution.bind(values, tangents[1], beyond=beyond))
    return result, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)


def _transpose(
    cotangent: Cells, values: Cells, weights: Cells, *spectrum: Spectrum, beyond: Beyond
) -> list[Cells | None]:
    """The transpose in either argument is a convolution with the other one reversed."""
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(values):
        reverse = _reversed(weights), *(waves.conj() for waves in spectrum)
        by_value = _convolution.bind(cotangent, *reverse, beyond=_TRANSPOSED[beyond])
        return [by_value, None, *(None for _ in spectrum)]
    members, *torus = weights.aval.shape
    margins = [(0, 0), *((0, m - n) for m, n in zip(torus, values.shape[1:], strict=True))]
    values = jnp.pad(values, margins, "symmetric" if beyond == "mirror" else "constant")
    cotangent = jnp.pad(cotangent, margins, "symmetric" if beyond == "fold" else "constant")
    by_offset = _convolution.bind(cotangent, _reversed(values), beyond="crop")
    return [None, by_offset.sum(0, keepdims=True) if members == 1 else by_offset]


def _reversed(on_torus: Cells) -> Cells:
    """The entry for each offset, at minus that offset."""
    axes = tuple(range(1, on_torus.ndim))
    return jnp.roll(jnp.flip(on_torus, axes), 1, axes)


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, beyond: Beyond
) -> tuple[Array, int]:
    """Merge the mapped axis into the axis of members. Weights that all share stay shared."""
    stacked = [
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    members = max(map(len, stacked)), stacked[0].shape[1]

    def merged(operand: Array) -> Array:
        cells = operand.shape[2:]
        return jnp.broadcast_to(operand, (*members, *cells)).reshape(-1, *cells)

    kernel = (v[0] if v.shape[:2] == (1, 1) else merged(v) for v in stacked[1:])
    result = _convolution.bind(merged(stacked[0]), *kernel, beyond=beyond)
    return result.reshape(*members, *result.shape[1:]), 0


_convolution = Primitive("grid_convolution")
_convolution.def_impl(_evaluate)
_convolution.def_abstract_eval(lambda values, *_, beyond: values.update(weak_type=False))
mlir.register_lowering(_convolution, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_convolution] = _jvp
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batched
