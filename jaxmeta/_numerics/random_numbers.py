"""Random numbers that are looked up by position, and not drawn in turn.

Each is a hash of the seed and of its own place (Salmon, Moraes, Dror & Shaw 2011). So it is the same
whatever else is drawn, in whatever order, and however long the arrays are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import threefry2x32_p
from jaxtyping import Float, UInt32

from .._types import DType

Word = UInt32[Array, "..."]
Position = Word | np.ndarray | int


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
    angle = (number(high >> 8) + 0.5) * (2 * np.pi * 2.0**-24)
    pairs = jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], -1)
    return pairs.reshape(len(pairs), -1)[:, :count]
