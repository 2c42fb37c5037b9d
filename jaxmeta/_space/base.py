"""What every space supplies."""

import abc
from collections.abc import Hashable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._modules import replaced


class Space(eqx.Module):
    """Patches, and the chance `Q[i, j]` that a jump from patch i lands in patch j.

    Build one with `chain`, `ring`, `lattice`, `complete`, `network`, `landscape`, `line` or `plane`.
    """

    @property
    @abc.abstractmethod
    def patches(self) -> int:
        """The length of the patch axis. In a sweep over "patches" it is the largest count."""

    @abc.abstractmethod
    def jump(self, u: Array) -> Array:
        """Where those who left land: `u @ Q`, for one density a patch."""

    @abc.abstractmethod
    def connectivity(self) -> Array:
        """The eigenvalues of `Q - I`, one a mode, the flat mode first."""

    @abc.abstractmethod
    def mode_shape(self, mode: Any) -> Array:
        """A mode's pattern over the patches; complex for a wave that can travel."""

    def matrix(self) -> Array:
        """`Q` as a dense matrix that acts on densities."""
        return jax.vmap(self._ready().jump)(jnp.eye(self.patches))

    def _ready(self) -> Self:
        """The space with whatever `jump` needs worked out, so that no loop repeats that."""
        return self

    def _setting_names(self) -> list[str]:
        """The numbers that each patch may set for the jumps that leave it."""
        return list(self._parameters())

    def _jump_with(self, u: Array, settings: Mapping[str, Array]) -> Array:
        """`jump`, where each source has its own settings. That takes a jump for each patch."""
        if not settings:
            return self.jump(u)
        if self.patches > 4096:
            raise ValueError(
                f"a kernel that differs by source is limited to 4096 cells, got {self.patches}; "
                "use fewer points."
            )
        rows = jax.vmap(lambda own, source: self._with_parameters(own).jump(source))
        return u @ rows(settings, jnp.eye(self.patches, dtype=u.dtype))

    @property
    def _arriving(self) -> Any:
        """What `jump` multiplies a flat state by; None if it does not leave it flat."""
        return 1.0

    @property
    def _family(self) -> Hashable:
        """Spaces of one family have the same mode shapes, in the same order."""
        return id(self)

    @property
    def _count(self) -> Array | None:
        """The patches in use, where a sweep has padded the patch axis."""
        return None

    def _in_use(self) -> Array | None:
        return None if self._count is None else jnp.arange(self.patches) < self._count

    def _sizes(self) -> Array:
        """Each patch's size, by which densities count towards a total."""
        in_use = self._in_use()
        return jnp.ones(self.patches) if in_use is None else in_use.astype(float)

    def _power(self, u: Array) -> Array:
        """The squared amplitude of each mode in a pattern, for modes of unit length."""
        shapes = jax.vmap(self.mode_shape)(jnp.arange(self.patches))
        shapes = shapes * self._sizes().astype(shapes.dtype)[None]
        lengths = (abs(shapes) ** 2).sum(1)
        return abs(shapes.conj() @ u.astype(shapes.dtype)) ** 2 / jnp.where(lengths > 0, lengths, 1)

    def _parameters(self) -> dict[str, Any]:
        """The numbers that `Model.with_params` may change, and so a sweep or a fit."""
        return {}

    def _with_parameters(self, values: Mapping[str, Any]) -> Self:
        return replaced(self, **values)

    def _padded(self, patches: int, count: Array) -> Self:
        """The same kind of space with `count` patches, on an axis of length `patches`."""
        raise ValueError(
            f'"patches" cannot be swept on {self!r}: only chain, ring, lattice and complete '
            "spaces can change their size."
        )

    def _check_counts(self, counts: Any) -> None:
        """Refuse patch counts that this kind of space cannot have."""


def made_ready(tree: Any) -> Any:
    """A pytree with each of its spaces ready for a loop."""

    def is_space(part: Any) -> bool:
        return isinstance(part, Space)

    return jax.tree.map(
        lambda part: part._ready() if is_space(part) else part, tree, is_leaf=is_space
    )
