"""The modes that an analysis computes: the spaces' own, or those that a user has given."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._results import checks
from .._results.result import AnyResult
from .._types import ByMode, Checked, Numbers, Scalar
from .base import System
from .modes import flat_factor
from .requirements import flat_only, require_modes
from .tangents import OfModes, real_parts


def checked_connectivity(system: System, given: Numbers | None) -> ByMode | None:
    """A user's eigenvalues of Q - I, as one axis."""
    if given is None:
        return None
    require_modes(system, "connectivity=", "Leave it out to use the full system.")
    if system.density_sets_kernel:
        raise ValueError(
            "connectivity= cannot stand for a kernel that depends on density; use dispersion."
        )
    is_complex = np.iscomplexobj(jnp.asarray(given) if checks.traced(given) else np.asarray(given))
    values = checks.floats("connectivity", given, complex if is_complex else float)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"connectivity must be a list of numbers, got shape {values.shape}.")
    if not checks.traced(values) and (wrong := values.real > 1e-12).any():
        raise ValueError(
            f"connectivity holds {checks.first(values, wrong)}, but eigenvalues of Q - I have real "
            "parts of at most 0. Subtract 1 from an eigenvalue of Q."
        )
    return system.at_precision(values.reshape(-1))


def why_in_full(system: System, x: Checked, name: str, given: ByMode | None) -> str:
    """Why the state `x` must be analysed without modes; empty if it need not."""
    if given is not None:
        flat_only(x, "connectivity=")
    return system.why_no_modes or f"{name} is given patch by patch" * (x.ndim > 1)


class ChosenModes:
    """The modes to compute. The flat one always comes first, also where it was not `given`.

    Attributes:
        values: Their eigenvalues of Q - I, for each space. Padding copies the flat mode, so that it
            changes no maximum.
        count: How many there are.
        parts: 2 if they are complex, and otherwise 1.
    """

    def __init__(self, system: System, given: ByMode | None) -> None:
        self.system, self.given, self.values = system, given, list[ByMode]()
        for space in system.spaces:
            if given is None:
                own = system.at_precision(space.connectivity())
                self.values.append(system.without_padding(own, fill=own[:1]))
            else:
                flat = jnp.full(1, flat_factor(space) - 1, given.dtype)
                self.values.append(jnp.concatenate([flat, given]))
        self.count, self.parts = len(self.values[0]), 1 + jnp.iscomplexobj(self.values[0])

    @property
    def linearisation(self) -> OfModes:
        """For following each mode along a flat orbit."""
        return OfModes([*map(real_parts, self.values)])

    def shown(self, values: Array, axis: int = 0) -> Array:
        """Values for the modes that were asked for."""
        return values if self.given is None else lax.slice_in_dim(values, 1, None, axis=axis)

    def masked(self, result: AnyResult) -> AnyResult:
        """A result without its padding. Modes that were given have none."""
        return self.system.masked(result, ("patch", "mode") if self.given is None else ("patch",))

    @property
    def connectivity(self) -> Array:
        """Their eigenvalues; a row for each species, if each has its own."""
        if len(self.values) == 1 or self.given is not None:
            return self.shown(self.values[0])
        return jnp.stack(self.values)

    def largest_transverse(self, values: ByMode) -> Scalar:
        """The largest value of a mode that is not flat; minus infinity if there is none."""
        if self.given is None:
            return self.system.without_padding(values, fill=-jnp.inf)[1:].max(initial=-jnp.inf)
        return jnp.where(self.given == self.values[0][0], -jnp.inf, values[1:]).max()
