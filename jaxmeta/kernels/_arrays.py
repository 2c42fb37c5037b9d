"""Names for the arrays that kernels take and give."""

from typing import TypeAlias

from jax import Array
from jaxtyping import Float, Inexact

# Distances, chances, orders or wavenumbers along one axis; or a function's value at each.
Points: TypeAlias = Float[Array, " point"]
# A Fourier transform at each wavenumber, which is complex if jumps are biased.
Transform: TypeAlias = Inexact[Array, " point"]
# The cdf and the survival. Both are held, since either loses its digits as 1 less the other.
Tails: TypeAlias = Float[Array, "2 point"]
# (count,) on a line, and (count, 2) in the plane.
Displacements: TypeAlias = Float[Array, " count *axis"]
CellSides: TypeAlias = Float[Array, " axis"]
# Where a jump from the centre of a cell lands, on a grid with n points along an axis: the offsets
# from -n to n, of which the two ends stand for all that go further.
GridChances: TypeAlias = Float[Array, "..."]
