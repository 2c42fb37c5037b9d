"""Users' functions of one patch, recorded when a model is built.

A model computes what its functions said at that moment. It replays their records, and does not call
them again, so a global or a helper that changes later affects only the models built afterwards.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Literal, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._modules import replaced
from .._results.messages import warn
from .._tracing.evaluation import bind
from .._tracing.records import Record
from .._types import Time
from .densities import Densities, PerSpecies, as_vector, densities_of, for_each_species
from .jumps import Jump, recorded_jump, replayed
from .parameters import Parameters

# A user's function. What it takes and returns is checked when it is recorded.
Function: TypeAlias = Callable[..., Any]
Arguments: TypeAlias = Literal["p", "x, p", "x, p, jump"]
# A record's input: one species' density or all as a vector, the time, a parameter, or an array that
# the function holds. Its second part is the index or the name.
Input: TypeAlias = tuple[Literal["density", "vector", "time", "parameter", "held"], int | str]
Tree = TypeVar("Tree")

NUMPY_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
NUMPY_REMEDY = (
    "Use jax.numpy in place of numpy and math, and jnp.where, jnp.maximum in place of if, max."
)


class Rule(eqx.Module):
    """A user's function, which may take the time as one more argument.

    Attributes:
        function: A module's arrays stay leaves, to be differentiated; a plain function is static.
        timed: Whether it takes the time.
        forced: Whether it truly depends on the time; one of our own may only pass it on.
        records: One for each precision, by the precision's name.
        captured: The tracers that the function closed over, if the model was built under `grad`.
    """

    function: Function
    name: str = eqx.field(static=True)
    arguments: Arguments = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    forced: bool = eqx.field(static=True)
    species: tuple[str, ...] = eqx.field(static=True)
    records: tuple[tuple[str, Record[Input, Any] | None], ...] = eqx.field(static=True)
    captured: list[Array]
    # All of the recorded function but its arrays, to notice one that `eqx.tree_at` has replaced.
    _recorded_form: object = eqx.field(static=True)

    def __init__(
        self,
        function: Function,
        role: str,
        arguments: Arguments = "x, p",
        forced: bool | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{role} needs a function of ({arguments}), got {function!r}.")
        own_name = getattr(function, "__name__", type(function).__name__)
        ours = type(function).__module__.startswith("jaxmeta.")
        self.name = role if ours else f"{role}'s function {own_name!r}"
        signature, count = inspect.signature(function), arguments.count(",") + 1
        fits = [n for n in (count, count + 1) if _takes(signature, n)]
        if not fits:
            raise TypeError(
                f"{self.name} takes {signature}; it must take ({arguments}), "
                f"or ({arguments}, t) for seasonal forcing."
            )
        self.timed = fits[0] > count or list(signature.parameters)[count : count + 1] == ["t"]
        self.forced = self.timed if forced is None else forced
        self.function = (
            function if isinstance(function, eqx.Module) else jax.tree_util.Partial(function)
        )
        self.arguments, self.species = arguments, ()
        self.records, self.captured, self._recorded_form = (), [], None

    def recorded(self, species: tuple[str, ...], p: Parameters) -> Self:
        """A copy that holds what the function says now, for parameters shaped as `p`."""
        rule, captured = replaced(self, species=species), list[Array]()
        record = rule._record(p, p._dtype, captured)
        if rule._record(p, p._dtype, []).arithmetic != record.arithmetic:
            warn(
                f"{self.name} computes something else each time it is called, as it does if it draws "
                "from numpy.random or random. It is recorded once, so one draw would serve every patch "
                "and time. Give the model noise=jm.Environmental(sd), or write jm.fluctuating(mean, sd) "
                "in params, and simulate it with a seed. Or draw beforehand, and look the numbers up by t; "
                "or use jax.random with a key that is folded with t."
            )
        records = {p._dtype.name: record}
        # `astype` must not read the function again. One that fails at the other precision does so there.
        for other in {np.dtype("float32"), np.dtype(jnp.result_type(float))} - {p._dtype}:
            with contextlib.suppress(TypeError, ValueError):
                records[other.name] = rule._record(p, other, captured)
        return replaced(
            rule, records=tuple(records.items()), captured=captured, _recorded_form=self._form()
        )

    @property
    def is_recorded(self) -> bool:
        """False if it is new, was unpickled, or has been given another function."""
        return bool(self.records and self.records[0][1] and self._recorded_form == self._form())

    @property
    def parameters_read(self) -> set[str]:
        """The parameters that its result depends on."""
        inputs = [name for _, record in self.records if record for name in record.inputs]
        return {str(name) for kind, name in inputs if kind == "parameter"}

    def _held(self) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(self.function) if eqx.is_array(leaf)]

    def _form(self) -> object:
        leaves, structure = jax.tree.flatten(self.function)
        return structure, tuple(v.shape if eqx.is_array(v) else v for v in leaves)

    def _record(self, p: Parameters, dtype: np.dtype, captured: list[Array]) -> Record[Input, Any]:
        k, held = len(self.species), self._held()
        shapes: dict[Input, tuple[int, ...]] = {("vector", 0): (k,), ("time", 0): ()}
        shapes |= {("density", i): () for i in range(k)}
        shapes |= {("parameter", name): jnp.shape(p[name]) for name in sorted(p._values)}
        types = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
        for i, array in enumerate(held):
            types["held", i] = jax.ShapeDtypeStruct(array.shape, jnp.result_type(array))

        def traced(inputs: dict[Input, Array]) -> object:
            arrays = (inputs["held", i] for i in range(len(held)))
            function = jax.tree.map(lambda v: next(arrays) if eqx.is_array(v) else v, self.function)
            given = {
                "x": densities_of(
                    self.species, [inputs["density", i] for i in range(k)], inputs["vector", 0]
                ),
                "p": Parameters({name: inputs["parameter", name] for name in p._values}, dtype),
                "jump": functools.partial(recorded_jump, self.species, dtype),
            }
            arguments = [given[name] for name in self.arguments.split(", ")]
            with self._explained(function, arguments, inputs["time", 0]):
                returned = function(*arguments, *[inputs["time", 0]] * self.timed)
            if isinstance(returned, Densities):
                return for_each_species(returned, self.species, f"{self.name} returned")
            return returned

        return Record(traced, types, captured)

    @contextlib.contextmanager
    def _explained(self, function: Function, arguments: list[object], t: Array) -> Iterator[None]:
        """Put the commonest mistakes in a user's own terms."""
        try:
            yield
        except Exception as error:
            if self.arguments == "x, p" and _is_in_scipys_order(function, t, arguments):
                raise TypeError(
                    f"{self.name} takes the time first, as SciPy's solve_ivp does. Here it comes last: "
                    "write f(x, p), or f(x, p, t) for seasonal forcing."
                ) from error
            if isinstance(error, TypeError | AttributeError) and "'tuple'" in str(error):
                error.add_note(
                    "A slice of x, such as x[1:], is a tuple. For an array, write jnp.asarray(x)[1:]."
                )
            if isinstance(error, NUMPY_ERRORS) or "does not support ufuncs" in str(error):
                raise TypeError(
                    f"{self.name} uses a density or parameter as a plain Python number. {NUMPY_REMEDY}"
                ) from error
            raise

    def record_for(self, p: Parameters) -> tuple[Record[Input, Any], list[Array]]:
        """The record for these parameters, and the tracers that it closed over.

        Only a parameter that has changed its shape makes it read the function again.
        """
        record = dict(self.records).get(p._dtype.name) if self.is_recorded else None
        if record is not None and all(
            kind != "parameter" or (name in p._values and jnp.shape(p[str(name)]) == wanted.shape)
            for (kind, name), wanted in record.inputs.items()
        ):
            return record, self.captured
        captured: list[Array] = []
        return self._record(p, p._dtype, captured), captured

    def inputs(self, x: PerSpecies, p: Parameters, t: Time) -> Callable[[Input], Array]:
        """Looks up a record's inputs, so that those it does not read cost nothing."""

        def value_of(name: Input) -> Array:
            match name:
                case "density", int(index):
                    return jnp.asarray(x[index], p._dtype)
                case "parameter", str(own):
                    return jnp.asarray(p[own], p._dtype)
                case "held", int(index):
                    return self._held()[index]
            return as_vector(x, p._dtype) if name[0] == "vector" else jnp.asarray(t, p._dtype)

        return value_of

    def call(self, x: PerSpecies, p: Parameters, t: Time, jump: Jump | None = None) -> Any:  # noqa: ANN401
        """Whatever the function returns; the caller checks it."""
        record, captured = self.record_for(p)
        apply = bind if jump is None else functools.partial(replayed, jump)
        return record.replay(self.inputs(x, p, t), captured, apply)

    def __call__(
        self, x: PerSpecies, p: Parameters, t: Time, jump: Jump | None = None
    ) -> PerSpecies:
        """One value for each species."""
        return for_each_species(self.call(x, p, t, jump), self.species, f"{self.name} returned")


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _is_in_scipys_order(function: Function, t: Array, arguments: list[object]) -> bool:
    """For a function that has failed: whether it calls its first argument the time, or works if it is."""
    names = list(inspect.signature(function).parameters)
    if names[:1] in (["t"], ["time"]):
        return True
    try:
        return len(names) == 3 and function(t, *arguments) is not None
    except Exception:
        return False


def _is_rule(part: object) -> bool:
    return isinstance(part, Rule)


def rules_in(tree: object) -> list[Rule]:
    """The rules of a model's parts; not those within another rule's function."""
    return [part for part in jax.tree.leaves(tree, _is_rule) if isinstance(part, Rule)]


def with_records(tree: Tree, species: tuple[str, ...], p: Parameters) -> Tree:
    """The same parts, with each rule recorded now."""
    return jax.tree.map(
        lambda part: part.recorded(species, p) if _is_rule(part) else part, tree, is_leaf=_is_rule
    )
