"""What every result shares: a status, named axes, and how a failure reaches the user."""

import contextlib
import contextvars
import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .checks import traced
from .messages import warn
from .status import Status


def variable(*dims: str, codes: type[enum.IntEnum] | None = None, last: bool = False) -> Any:
    """Declare a field that a sweep keeps. With fewer axes it has the first (or `last`) `dims`."""
    return eqx.field(metadata={"dims": dims, "codes": codes, "last": last})


def note() -> Any:
    """Declare a field of text, which a sweep keeps as an attribute."""
    return eqx.field(static=True, metadata={"note": True})


def aside(*, static: bool = False) -> Any:
    """Declare a field that a sweep does not keep."""
    return eqx.field(static=static)


class Result(eqx.Module):
    """The outcome of an analysis. `status` is a `Status` code, 0 for success."""

    status: jax.Array = variable(codes=Status)

    def _coordinates(self) -> dict[str, Any]:
        """Labels for the axes of the fields."""
        return {}

    def _fields(self, kind: str) -> list[dataclasses.Field[Any]]:
        declared = [f for f in dataclasses.fields(self) if kind in f.metadata]
        return [f for f in declared if getattr(self, f.name) is not None]

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}("]
        with np.printoptions(precision=6, threshold=8, edgeitems=2, linewidth=10**6):
            for field in self._fields("dims") + self._fields("note"):
                value, codes = getattr(self, field.name), field.metadata.get("codes")
                if isinstance(value, str) or traced(value):
                    text = repr(value)
                elif np.ndim(value) > 1:
                    text = f"array of shape {np.shape(value)}"
                elif codes and np.ndim(value) == 0:
                    text = f"{int(value)} ({codes(int(value)).name.lower()})"
                else:
                    text = np.array2string(np.asarray(value), separator=", ")
                lines.append(f"  {field.name}={text},")
        return "\n".join([*lines, ")"])


AnyResult = TypeVar("AnyResult", bound=Result)

_watch: contextvars.ContextVar[tuple[Any, list[Any], list[str]] | None] = contextvars.ContextVar(
    "watch", default=None
)


@contextlib.contextmanager
def watching_results(seeds: list[str]) -> Iterator[list[Any]]:
    """Collect the result of each analysis called while a sweep traces one member.

    Axis names and the cause of a failure then survive if the user's function returns bare arrays.
    """
    results: list[Any] = []
    token = _watch.set((get_opaque_trace_state(), results, seeds))
    try:
        yield results
    finally:
        _watch.reset(token)


def note_seed(seed: Any) -> None:
    """Tell a sweep of a seed, for its store's record."""
    if (watch := _watch.get()) is not None:
        watch[2].append("swept" if traced(seed) else str(seed))


def in_sweep() -> bool:
    """Whether a sweep is tracing this call."""
    return _watch.get() is not None


def reported(result: AnyResult, analysis: str | None) -> AnyResult:
    """Warn of a single call's failure (unless `analysis` is None), or tell the sweep."""
    watch = _watch.get()
    if watch is not None:
        # A status made inside the user's own scan or grad cannot be used outside it.
        if watch[0] == get_opaque_trace_state():
            watch[1].append(result)
    elif analysis and not traced(result.status) and result.status != 0:
        status = Status(int(result.status))
        warn(f"{analysis} failed with status {status.value} ({status.name}). {status.advice}")
    return result


def blanked(failed: Any, value: Any) -> jax.Array:
    """NaN in place of a failed member's numbers."""
    return jnp.where(failed, jnp.nan, value)
