"""Choose between jaxmeta's own compiler and XLA. On a cluster, each worker chooses for itself."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax

from .._compiler.graph import NotCoveredError
from .._results.messages import one_of
from .devices import XlaExecutor
from .native import NativeExecutor
from .program import Program
from .schedule import Choice

_Executor: TypeAlias = NativeExecutor | XlaExecutor
_ASKED = "it was asked for"


def automatic(program: Program, members: int, threads: int | None) -> _Executor:
    """Native code on a CPU, if the compiler covers the program; otherwise XLA."""
    platform = jax.local_devices()[0].platform
    if platform != "cpu":
        return XlaExecutor(program, members, threads, f"JAX runs on a {platform.upper()}")
    try:
        return NativeExecutor(program, members, threads, "the compiler covers this analysis")
    except NotCoveredError as error:
        return XlaExecutor(program, members, threads, str(error))


def _native(program: Program, members: int, threads: int | None) -> _Executor:
    try:
        return NativeExecutor(program, members, threads, _ASKED)
    except NotCoveredError as error:
        raise ValueError(
            f'backend is "native", but this analysis is left to XLA, because {error}. '
            "Leave backend out."
        ) from error


def _xla(program: Program, members: int, threads: int | None) -> _Executor:
    return XlaExecutor(program, members, threads, _ASKED)


def named(backend: str | None) -> Callable[[Program, int, int | None], _Executor]:
    """The back end for `sweep`'s argument."""
    if backend is None:
        return automatic
    one_of("backend", backend, ("native", "xla"))
    return _native if backend == "native" else _xla


def recorded(choices: Iterable[Choice]) -> dict[str, str]:
    """A dataset's attributes for the back ends that ran: several if a cluster's workers differ."""
    ran = sorted(choices) or [Choice("none", "the store already held every member asked for")]
    return {
        "backend": " and ".join(sorted({choice.backend for choice in ran})),
        "backend_reason": "; ".join(choice.reason for choice in ran),
    }
