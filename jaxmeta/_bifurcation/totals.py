"""Hold conserved totals along a branch.

With a conserved total, equilibria and cycles come in families, and the residual has no part along the
total's weights. So that part is free to say instead that the total is the start's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._compiler.calls import compiled
from .._system.base import System
from .._system.chosen_modes import ChosenModes
from .._system.conserved import Totals, conserved_totals
from .._types import Checked
from .arrays import Densities, ParameterValues, RealMatrix, Reals
from .equations import at_values
from .orbit import Continuation, Orbit

# Shares of the way between the limits, at which no parameter is likely to have a special value.
_ORDINARY = (0.382, 0.618)


class Excess(NamedTuple):
    """The shortest change of a state that accounts for its totals' excess, and its derivatives."""

    value: Reals
    by_state: RealMatrix
    by_parameter: RealMatrix


@compiled
def _totals(
    system: System, names: tuple[str, ...], values: ParameterValues, x: Checked, period: Checked
) -> tuple[Totals, Int[jax.Array, " mode"]]:
    here = at_values(system, names, values)
    found = conserved_totals(here, jnp.asarray(x), jnp.asarray(period))
    return found, found.by_mode(ChosenModes(here, None).values) if x.ndim == 1 else found.number[
        None
    ]


def totals_at(
    continuation: Continuation, values: ParameterValues, period: float, flat: bool
) -> tuple[Float[np.ndarray, "total entry"], Int[np.ndarray, " mode"]]:
    """The weights of each total, as unit vectors for scaled states, and how many each mode has."""
    system, scale = continuation.system, continuation.scale
    x = scale if flat else scale[:, None] * np.ones(system.patches)
    found, by_mode = jax.device_get(
        _totals(system, continuation.names, values, x, np.asarray(period, float))
    )
    weights = found.weights[found.redundant] * x.ravel()
    return weights / np.linalg.norm(weights, axis=1, keepdims=True), by_mode


class HeldTotals:
    """The totals that last throughout the limits, within the subspace that `basis` spans.

    Attributes:
        by_mode: How many of each mode's eigenvalues are theirs.
        in_subspace: How many of them are independent within the subspace.
    """

    def __init__(
        self,
        continuation: Continuation,
        held: Densities,
        orbit: Orbit,
        flat: bool,
        basis: RealMatrix,
    ) -> None:
        self._continuation, self._period, self._flat, self._basis = (
            continuation,
            orbit.period,
            flat,
            basis,
        )
        scaled = held / continuation.scale[:, None]
        self._held = scaled.mean(1) if flat else scaled.ravel()
        one, other = (continuation.limits[:, 0] + s * continuation.widths for s in _ORDINARY)
        self.by_mode = totals_at(continuation, one, orbit.period, flat)[1]
        self._projector, self._target = self._projected(one)
        self.in_subspace = round(np.trace(self._projector))
        # A parameter such as a yield is itself among the weights.
        self._varies = not np.allclose(self._projector, self._projected(other)[0], 0, 1e-11)

    def _projected(self, values: ParameterValues) -> tuple[RealMatrix, Reals]:
        """The projector onto the weights, and what it should make of a state."""
        weights = totals_at(self._continuation, values, self._period, self._flat)[0]
        inside = weights @ self._basis
        # A total that counts only absent species has no weight here, but for rounding.
        inverse = np.linalg.pinv(np.where(abs(inside) > 1e-13, inside, 0), 1e-10)
        return inverse @ inside, inverse @ weights @ self._held

    def excess(self, state: Reals, values: ParameterValues) -> Excess:
        """For a scaled state, given by its coordinates in the subspace."""
        if not self._varies:
            value = self._projector @ state - self._target
            return Excess(value, self._projector, np.zeros((len(state), len(values))))
        projector, target = self._projected(values)
        value, step = projector @ state - target, 1e-7
        moved = [self._projected(values + step * v) for v in np.diag(self._continuation.widths)]
        slopes = [(matrix @ state - aim - value) / step for matrix, aim in moved]
        return Excess(value, projector, np.transpose(slopes))
