"""A Python function, recorded as the arithmetic that it does now.

JAX finds compiled code by the function object, so a function that reads a global or calls a helper
goes stale when those change. A record holds the traced program instead, and two records are equal
only if they compute the same.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Generic, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from .evaluation import bind, evaluate
from .programs import digest, digest_of_values, needed_equations, opened

Returned = TypeVar("Returned")
Name = TypeVar("Name", bound=Hashable)
Apply = Callable[[JaxprEqn, list[Array]], Sequence[Array]]


class Template(Generic[Returned]):
    """A pytree without its traced arrays. Its other leaves, such as a written 0, stay as they are."""

    def __init__(self, tree: Returned) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._count = len(leaves)
        self._fixed = {i: _copied(v) for i, v in enumerate(leaves) if not _is_traced(v)}

    def filled(self, arrays: Sequence[Array]) -> Returned:
        """The pytree, with these in the places of its traced arrays."""
        remaining, count = iter(arrays), self._count
        leaves = [self._fixed[i] if i in self._fixed else next(remaining) for i in range(count)]
        return jax.tree.unflatten(self._structure, leaves)

    def __repr__(self) -> str:
        """In full, since a program's digest reads it."""
        fixed = {i: v.tolist() if hasattr(v, "tolist") else v for i, v in self._fixed.items()}
        return f"{self._structure} {fixed}"


def traced_leaves(tree: object) -> list[Array]:
    """The arrays that a `Template` leaves out."""
    return [leaf for leaf in jax.tree.leaves(tree) if _is_traced(leaf)]


def _is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def _copied(value: Returned) -> Returned:
    """A NumPy array may be changed in place after it was recorded."""
    if isinstance(value, np.ndarray | jax.Array) or not hasattr(value, "val"):
        return np.array(value) if isinstance(value, np.ndarray) else value  # type: ignore[return-value]
    return _copied(value.val)


class Record(Generic[Name, Returned]):
    """What a function of named arrays computes, for inputs of given shapes and types.

    Attributes:
        inputs: The shapes of those inputs that the result depends on.
        names: Those of all the inputs, in the order of the program's arguments.
        jaxpr: The program.
        arithmetic: A hash that is equal for two traces of the same computation.
    """

    def __init__(
        self,
        function: Callable[[dict[Name, Array]], Returned],
        shapes: Mapping[Name, jax.ShapeDtypeStruct],
        captured: list[Array],
    ) -> None:
        """Trace the function.

        It may close over tracers of an enclosing `grad` or `jit`. A record cannot hold those, so
        they are appended to `captured`, which the caller keeps as the leaves of a pytree.
        """

        def flat(*arrays: Array) -> list[Array]:
            returned = function(dict(zip(shapes, arrays, strict=True)))
            self._returned = Template(returned)
            return traced_leaves(returned)

        jaxpr, constants = opened(jax.make_jaxpr(flat)(*shapes.values()))
        equations = needed_equations(jaxpr, jaxpr.outvars)
        read = [*jaxpr.outvars, *(v for equation in equations for v in equation.invars)]
        used = {v for v in read if not isinstance(v, Literal)}
        kept = {name: v for name, v in zip(shapes, jaxpr.invars, strict=True) if v in used}
        self.inputs = {name: shapes[name] for name in kept}
        self._constants = [None if _is_traced(c) else _copied(c) for c in constants]
        self._first_captured = len(captured)
        captured.extend(traced_leaves(constants))
        self.jaxpr = jaxpr.replace(eqns=equations)
        self.names = list(shapes)
        known = [c for c in self._constants if c is not None]
        program = digest(self.jaxpr, portable=True), digest_of_values(known)
        self.arithmetic = (*program, repr(self._returned), repr(self.names))
        self._key = (self.arithmetic, digest(self.jaxpr))

    def constants(self, captured: Sequence[Array]) -> list[Array]:
        """The program's constants, with the tracers that it closed over put back."""
        remaining = iter(captured[self._first_captured :])
        return [next(remaining) if c is None else c for c in self._constants]

    def replay(
        self, value_of: Callable[[Name], Array], captured: Sequence[Array], apply: Apply = bind
    ) -> Returned:
        """What the function returned, for other inputs. `apply` may replace some operations."""
        given = [value_of(name) if name in self.inputs else None for name in self.names]
        arguments = self.constants(captured) + cast(list[Array], given)
        return self._returned.filled(evaluate(self.jaxpr, arguments, apply, lambda v: v))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __deepcopy__(self, memo: dict[int, object]) -> "Record[Name, Returned]":
        return self

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """JAX cannot pickle a program, so a record is unpickled as None, to be made again."""
        return type(None), ()
