"""Two ways to convolve on a torus that keep the relative accuracy of the smallest results.

Arrays have an axis of members, and then one or two axes of cells. `values` may be smaller than the
torus, whose shape is that of `weights`; the rest of it is empty.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from .._types import Count, Flag

Cells: TypeAlias = Float[Array, " member *cell"]
Shape: TypeAlias = tuple[int, ...]


class Blocks(NamedTuple):
    """A convolution as a block Toeplitz matrix: rows of cells, and a block for each offset of rows."""

    offsets: int
    rows: int
    sources: int
    targets: int

    @staticmethod
    def of(values: Shape, torus: Shape, window: Shape) -> "Blocks":
        """A plane has its own rows. A line is cut into rows long enough for a fast matrix product."""
        if len(torus) == 2:
            return Blocks(torus[0], values[0], values[1], window[1])
        width = min(values[0], 64 if values[0] <= 4096 else 128)
        return Blocks(-(-torus[0] // width) + 1, -(-values[0] // width), width, width)

    @property
    def work_per_offset(self) -> int:
        """How many products each block takes."""
        return self.rows * self.sources * self.targets

    def diagonals(self, weights: Cells) -> Float[Array, "member offset diagonal"]:
        """The weight on each diagonal of each block, from the lowest."""
        if weights.ndim == 3:
            return weights[:, :, jnp.arange(1 - self.sources, self.targets) % weights.shape[2]]
        width = self.sources
        after = (self.offsets + 1) * width - (width - 1) - weights.shape[1]
        rows = jnp.pad(weights, ((0, 0), (width - 1, after))).reshape(len(weights), -1, width)
        return jnp.concatenate([rows[:, :-1], rows[:, 1:, :-1]], 2)


def direct_sum(
    values: Cells, weights: Cells, window: Shape, narrowed: Callable[[Array], Array]
) -> Cells:
    """The sum itself, as matrix products, over the first `window` cells of the torus.

    Blocks of zeros are skipped, so the cost follows the kernel's reach. In the plane, `narrowed` is
    a linear map of each row of the result, which is cheaper to apply to the blocks.
    """
    members, torus = len(values), weights.shape[1:]
    blocks = Blocks.of(values.shape[1:], torus, window)
    diagonals = blocks.diagonals(weights)
    needed = (diagonals != 0).any((0, 2))
    (offsets,) = jnp.nonzero(needed, size=blocks.offsets)
    diagonal_of = jnp.arange(blocks.targets)[None] + jnp.arange(blocks.sources)[::-1, None]
    rows = _padded(values.reshape(members, -1), blocks.rows * blocks.sources)
    rows = rows.reshape(members, blocks.rows, blocks.sources)

    def add_block(i: Count, total: Cells) -> Cells:
        block = diagonals[:, offsets[i]][:, diagonal_of]
        block = narrowed(block) if len(torus) == 2 else block
        landed = rows @ (block[0] if len(block) == 1 else block)
        landed += lax.dynamic_slice_in_dim(total, offsets[i], blocks.rows, 1)
        return lax.dynamic_update_slice_in_dim(total, landed, offsets[i], 1)

    across = narrowed(jnp.zeros(blocks.targets)).shape if len(torus) == 2 else ()
    width = across[0] if across else blocks.targets
    total = jnp.zeros((members, blocks.offsets + blocks.rows, width), values.dtype)
    total = lax.fori_loop(0, needed.sum(), add_block, total).reshape(members, -1)
    # What ran past the end of the first axis comes round to its start.
    lap = torus[0] * math.prod(across)
    total = _padded(total, -(-total.shape[1] // lap) * lap)
    return total.reshape(members, -1, torus[0], *across).sum(1)[:, : window[0]]


def _padded(rows: Float[Array, "member cell"], length: int) -> Float[Array, "member length"]:
    return jnp.pad(rows, ((0, 0), (0, length - rows.shape[1])))


def _digit_layout(torus: Shape) -> tuple[int, int]:
    """The bits in a digit, and the most digits that are worth their time and memory.

    A sum of products of digits must stay so far within 53 bits that an FFT's error is below 1/2.
    """
    return (48 - math.ceil(math.log2(math.prod(torus)))) // 2, 24 if len(torus) == 1 else 12


def digit_sum_error(torus: Shape) -> float:
    """The most that `digit_sum` may leave out, relative to the largest value, for weights up to 1."""
    bits, digits = _digit_layout(torus)
    return math.prod(torus) * 2.0 ** (2 - bits * digits)


class _Expansion(NamedTuple):
    """An array that is being written out in digits."""

    remainder: Float[Array, "*cell"]
    spectra: Complex[Array, " digit *wave"]


class _DigitSum(NamedTuple):
    place: Count
    values: _Expansion
    weights: _Expansion
    total: Float[Array, "*cell"]


def digit_sum(
    values: Float[Array, "*cell"],
    weights: Float[Array, "*cell"],
    onto_grid: Callable[[Array], Array],
    tolerance: float,
) -> Float[Array, "*cell"]:
    """One member's convolution by long multiplication, to a relative `tolerance` in every cell.

    Both arrays are written in fixed point, with digits of about 15 bits. The convolution of two
    arrays of digits consists of whole numbers, so rounding removes all of an FFT's error (as in
    Schoenhage and Strassen's multiplication, 1971). Places are added from the highest, until the
    smallest result is resolved. Those left out can only lower a sum of positive terms, so no cell
    is ever seeded.
    """
    torus, dtype = weights.shape, values.dtype
    bits, digits = _digit_layout(torus)

    def with_digit(expansion: _Expansion, place: Count) -> _Expansion:
        shifted = expansion.remainder * 2.0**bits
        digit = jnp.trunc(shifted)
        spectrum = jnp.fft.rfftn(digit, torus)
        return _Expansion(shifted - digit, expansion.spectra.at[place].set(spectrum))

    def add_place(state: _DigitSum) -> _DigitSum:
        a, b = with_digit(state.values, state.place), with_digit(state.weights, state.place)
        products = lax.fori_loop(
            0,
            state.place + 1,
            lambda i, total: total + a.spectra[i] * b.spectra[state.place - i],
            jnp.zeros_like(a.spectra[0]),
        )
        whole = onto_grid(jnp.round(jnp.fft.irfftn(products, torus)))
        unit = jnp.ldexp(1.0, -bits * (state.place + 2))
        return _DigitSum(state.place + 1, a, b, state.total + whole * unit)

    def unresolved(state: _DigitSum) -> Flag:
        left_out = mass * jnp.ldexp(1.0, -bits * state.place)
        return (state.place < digits) & (left_out > tolerance * abs(state.total).min())

    with jax.enable_x64(True):
        # Scaling by a power of 2 changes no digit.
        exponents = [jnp.frexp(abs(v).max())[1] for v in (values, weights)]
        a, b = (
            jnp.ldexp(v.astype(float), -e)
            for v, e in zip((values, weights), exponents, strict=True)
        )
        mass = abs(a).sum() + abs(b).sum()
        spectra = jnp.zeros((digits, *torus[:-1], torus[-1] // 2 + 1), complex)
        nothing = onto_grid(jnp.zeros(torus))
        first = _DigitSum(jnp.int32(0), _Expansion(a, spectra), _Expansion(b, spectra), nothing)
        total = lax.while_loop(unresolved, add_place, first).total
        return jnp.ldexp(total, sum(exponents)).astype(dtype)
