"""What an analysis returns, as named arrays with named axes and one status."""

import dataclasses
import enum
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._results.messages import one_of
from .._results.result import Result
from .._results.status import Status, first_failure, passed_on


@dataclasses.dataclass(frozen=True)
class Variable:
    """One member's part of one variable of the dataset."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    codes: type[enum.IntEnum] | None


@dataclasses.dataclass
class Outputs:
    """The variables, their axes' labels and notes, filled in while one member is traced."""

    variables: list[Variable] = dataclasses.field(default_factory=list)
    labels: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)

    def gather(
        self, returned: Any, seen: Sequence[Result], keep: Sequence[str] | None
    ) -> list[Any]:
        """Describe what was returned; give the arrays, in the order of `variables`."""
        named = _named_arrays(returned)
        results = [*seen, *jax.tree.leaves(returned, lambda part: isinstance(part, Result))]
        results = [result for result in results if isinstance(result, Result)]
        origins = {id(getattr(r, f.name)): (r, f) for r in results for f in r._fields("dims")}
        if keep is not None:
            for name in keep:
                one_of("name in keep", name, dict.fromkeys([*named, "status"]))
            named = {name: v for name, v in named.items() if name in keep or name == "status"}
        if "status" not in named:
            own = [jnp.asarray(v) for v in named.values() if id(v) not in origins]
            named["status"] = first_failure(
                *(passed_on(result.status.max()) for result in results),
                *((jnp.isnan(v).all(), Status.NOT_FINITE) for v in own if v.size),
            )
        elif jnp.ndim(named["status"]) or not jnp.issubdtype(
            jnp.result_type(named["status"]), jnp.integer
        ):
            raise ValueError('the analysis\'s "status" must be one integer code, 0 for success.')
        if jnp.result_type(named["status"]) != jnp.int32:
            named["status"] = jnp.asarray(named["status"], jnp.int32)
        for result in results:
            self.notes |= {f.name: getattr(result, f.name) for f in result._fields("note")}
        for name, value in named.items():
            self._add(name, jnp.asarray(value), *origins.get(id(value), (None, None)))
        return [jnp.asarray(value) for value in named.values()]

    def _add(self, name: str, value: Any, result: Result | None, field: Any) -> None:
        dims = tuple(f"{name}_{axis}" for axis in range(value.ndim))
        codes = Status if name == "status" else None
        if result is not None and result.status.ndim == 0:
            declared, codes = field.metadata["dims"], field.metadata["codes"]
            start = len(declared) - value.ndim if field.metadata["last"] else 0
            taken = {d: n for v in self.variables for d, n in zip(v.dims, v.shape, strict=True)}
            own = zip(declared[start:], value.shape, strict=False)
            dims = tuple(d if taken.get(d, n) == n else f"{name}_{d}" for d, n in own)
            self.labels = {
                d: v for d, v in result._coordinates().items() if d in dims
            } | self.labels
        self.variables.append(Variable(name, dims, value.shape, value.dtype, codes))


def _named_arrays(returned: Any, prefix: str = "") -> dict[str, Any]:
    if isinstance(returned, Result):
        return {prefix + f.name: getattr(returned, f.name) for f in returned._fields("dims")}
    if hasattr(returned, "_asdict"):
        returned = returned._asdict()
    if isinstance(returned, Mapping):
        named: dict[str, Any] = {}
        for name, value in returned.items():
            if (
                not isinstance(name, str)
                or not name
                or re.search(r"[/\\\0]|^(\.|__|zarr\.json$)", name)
            ):
                raise ValueError(
                    f"the analysis returned the key {name!r}; name each value with text that has "
                    "no slash, and no leading dot or double underscore."
                )
            named |= _named_arrays(value, f"{prefix}{name}_")
        return named
    if not isinstance(returned, int | float | complex) and not hasattr(returned, "dtype"):
        raise TypeError(
            f"the analysis returned {type(returned).__name__}"
            f"{f' for {prefix[:-1]!r}' * bool(prefix)}; return a result, an array or a dict of them."
        )
    return {prefix[:-1] or "value": returned}
