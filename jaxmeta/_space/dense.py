"""Networks whose matrix is an array that may be traced, and so is treated as dense."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from .._numerics.balancing import balanced, scales_within_blocks
from .._results import checks
from .._results.messages import warn
from .._types import ByMode, ByPatch
from .base import Index, JumpMatrix, Pattern, Space
from .eigenmodes import Modes, directed_modes

# Finding every mode needs the dense matrix: about a minute and a gigabyte at this size.
MOST_MODES = 5000


class DenseNetwork(Space):
    """A network whose matrix is computed under `jit`, `vmap` or `grad`; no flat state is assumed."""

    # For individuals, not densities. A subclass may leave them to `_ready`.
    chances: JumpMatrix | None
    sizes: ByPatch
    places: Float[Array, "patch axis"] | None = eqx.field(default=None, kw_only=True)

    @property
    def patches(self) -> int:
        return len(self.sizes)

    def jump(self, u: ByPatch) -> ByPatch:
        sizes = self.sizes.astype(jnp.result_type(u, 0.0))
        return (u * sizes) @ jnp.asarray(self._ready().chances, sizes.dtype) / sizes

    def matrix(self) -> JumpMatrix:
        return jnp.asarray(self._ready().chances) * self.sizes[:, None] / self.sizes[None]

    def connectivity(self) -> ByMode:
        matrix = balanced(self.matrix())
        values = jnp.linalg.eigvals(matrix)
        if not checks.traced(values):
            warn_if_in_doubt(np.asarray(values), np.asarray(matrix))
        key = lax.stop_gradient(values)
        return values[jnp.lexsort((-key.imag, -key.real.round(12)))] - 1

    def mode_shape(self, mode: Index) -> Pattern:
        return jnp.asarray(self._modes().shapes)[mode]

    def _modes(self) -> Modes:
        """From the host, since the work depends on which entries are 0. There is no derivative."""
        matrix, n = self.matrix(), self.patches
        complex_type = jnp.result_type(matrix, 1j)
        fields = Modes(
            values=np.zeros(n, complex_type),
            shapes=np.zeros((n, n), complex_type),
            analysis=np.zeros((n, 2 * n), complex_type),
            group_of_amplitude=np.zeros(2 * n, np.int32),
            group_of_mode=np.zeros(n, np.int32),
        )
        inputs = matrix, scales_within_blocks(matrix.T), self.sizes
        return jax.pure_callback(_modes_on_host, fields, *inputs, vmap_method="sequential")

    @property
    def _arriving(self) -> None:
        return None

    def _coordinates(self) -> Float[Array, "patch axis"] | None:
        return self.places

    def _sizes(self) -> ByPatch:
        return self.sizes

    def _power(self, u: ByPatch) -> Float[Array, " mode"]:
        return power_by_mode(self._modes(), u)

    def __repr__(self) -> str:
        return f"network({self.patches} patches, traced)"


def warn_if_in_doubt(
    values: Inexact[np.ndarray, " mode"], scaled: Float[np.ndarray, "patch patch"]
) -> None:
    """Warn of eigenvalues that no one scaling saves from rounding: the transpose gives others."""
    if not np.isfinite(scaled).all() or np.allclose(scaled, scaled.T):
        return
    again = np.linalg.eigvals(scaled.T)
    errors = np.array([abs(again - value).min() for value in values])
    doubtful = errors > np.finfo(scaled.dtype).eps ** 0.25
    if doubtful.any():
        warn(
            f"rounding leaves {doubtful.sum()} of the space's {len(values)} modes in doubt by up to "
            f"{errors.max():.0e}, as it does under drift with jumps of several lengths. Those with a "
            f"connectivity above {values.real[doubtful].max() - 1:.4g} are not. Fewer patches would help."
        )


def _modes_on_host(matrix: JumpMatrix, scales: ByPatch, sizes: ByPatch) -> Modes:
    """`directed_modes`, in shapes and types that do not depend on the values; NaN for NaN."""
    n, complex_type = len(sizes), np.result_type(matrix.dtype, 1j)
    finite = np.isfinite(np.asarray(matrix)).all()
    inputs = (np.asarray(v, float) for v in (matrix if finite else np.eye(n), scales, sizes))
    modes, blank = directed_modes(*inputs), 1 if finite else np.nan
    spare = 2 * n - len(modes.group_of_amplitude)
    return Modes(
        (blank * modes.values).astype(complex_type),
        (blank * modes.shapes).astype(complex_type),
        np.pad(blank * modes.analysis, ((0, 0), (0, spare))).astype(complex_type),
        np.pad(modes.group_of_amplitude, (0, spare)).astype(np.int32),
        modes.group_of_mode.astype(np.int32),
    )


def power_by_mode(modes: Modes, u: ByPatch) -> Float[Array, " mode"]:
    """The squared amplitude of each mode in a pattern."""
    analysis, n = jnp.asarray(modes.analysis), len(modes.values)
    amplitudes = u.astype(analysis.dtype) @ analysis
    squares = amplitudes.real**2 + amplitudes.imag**2
    totals = jax.ops.segment_sum(squares, modes.group_of_amplitude, n)
    counts = jax.ops.segment_sum(jnp.ones(n, squares.dtype), modes.group_of_mode, n)
    return totals[modes.group_of_mode] / counts[modes.group_of_mode]
