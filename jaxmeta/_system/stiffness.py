"""Start again with the stiff solver when the explicit one finds the equations stiff.

The stiff solver is compiled only for a run that needs it, so the choice is made between two compiled
calls. It travels on the model, since that is all that a sweep hands to an analysis.
"""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec

from .._model.model import IfStiff, Model
from .._modules import replaced
from .._results import checks
from .._results.result import AnyResult
from .._results.status import Status
from .._tracing.markers import is_tracing
from .base import System

Arguments = ParamSpec("Arguments")


def when_stiff(model: Model, choice: IfStiff) -> Model:
    """A copy whose runs at the default solver behave so."""
    return replaced(model, _if_stiff=choice)


def stiff_if_needed(
    core: Callable[Concatenate[System, Arguments], AnyResult],
) -> Callable[Concatenate[System, Arguments], AnyResult]:
    """For the compiled core of an analysis. While it is traced there is no status to go by."""

    @functools.wraps(core)
    def call(system: System, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> AnyResult:
        def run(choice: IfStiff) -> AnyResult:
            chosen = replaced(system, model=when_stiff(system.model, choice))
            return core(chosen, *arguments, **named)

        if system.is_map or checks.traced(system, arguments, named) or is_tracing():
            return core(system, *arguments, **named)
        found = run("stop")
        return run("solve") if int(found.status) == Status.STIFF else found

    return call
