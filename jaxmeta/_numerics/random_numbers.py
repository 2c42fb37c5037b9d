"""Random numbers that are looked up by position, and not drawn in turn.

Each is a hash of the seed and of its own place (Salmon, Moraes, Dror & Shaw 2011). So it is the same
whatever else is drawn, in whatever order, and however long the arrays are.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry2x32_p
from jaxtyping import Float, UInt32

from .._types import DType

Word = UInt32[Array, "..."]
Position = Word | np.ndarray | np.integer | int

# In the square of an angle of up to a quarter turn, the highest power first; right to 1e-12.
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(8, -1, -1)]
_SINE_OVER_ANGLE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(8, -1, -1)]


class Stream(NamedTuple):
    """The key of a table of random numbers. Keys that are arrays stand for as many tables."""

    low: Word
    high: Word

    def at(self, row: Position, column: Position = 0) -> "Stream":
        """The 64 random bits at a place in the table, which are also the key of a further table."""
        words = [jnp.asarray(word).astype(jnp.uint32) for word in (*self, row, column)]
        # Stacked, so that `vmap` maps all four or none; XLA's version of the hash needs equal shapes.
        return Stream(*threefry2x32_p.bind(*jnp.stack(jnp.broadcast_arrays(*words))))

    def uniform(self) -> Float[Array, "..."]:
        """These bits as a float64 from 0 to 1."""
        return (self.low.astype(float) + (self.high >> 12).astype(float) * 2.0**-20) * 2.0**-32

    def two_uniforms(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """These bits as two coarser ones, strictly between 0 and 1."""
        return (self.low.astype(float) + 0.5) * 2.0**-32, (self.high.astype(float) + 0.5) * 2.0**-32


def normals(stream: Stream, row: Position, count: int, dtype: DType) -> Float[Array, "table count"]:
    """The first standard normal numbers of a row, for keys of shape (table, 1).

    They come in pairs, by the method of Box & Muller (1958). The radius has 39 bits, and so reaches
    7.4 standard deviations.
    """
    low, high = stream.at(row, np.arange((count + 1) // 2)[None])

    def number(bits: Word) -> Array:
        return bits.astype(jnp.int32).astype(dtype)

    chance = (number(low >> 1) + (number(high & 255) + 0.5) * 2.0**-8) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(jnp.minimum(chance, 1)))
    # One bit chooses a half of the circle. Within a half, Taylor's series need no reduction of the angle.
    radius = jnp.where(high & 256, -radius, radius)
    angle = (number(high >> 9) + (0.5 - 2**22)) * (np.pi * 2.0**-23)
    cosine, sine = (_polynomial(terms, angle**2) for terms in (_COSINE, _SINE_OVER_ANGLE))
    pairs = jnp.stack([radius * cosine, radius * angle * sine], -1)
    return pairs.reshape(len(pairs), -1)[:, :count]


def _polynomial(terms: list[float], x: Array) -> Array:
    return functools.reduce(
        lambda total, term: total * x + term, terms[2:], terms[0] * x + terms[1]
    )
