"""The step and step-size rule of `stepping.py`, behind diffrax's own interfaces."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from diffrax import RESULTS
from jax import Array

from . import stepping


class _Quartic(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    piece: stepping.Piece

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        length = self.t1 - self.t0
        return self.piece.at((t0 - self.t0) / jnp.where(length > 0, length, 1), length)


class Explicit(diffrax.AbstractAdaptiveSolver):
    """Tsit5 with its stages written out, which stops when it finds the equations stiff."""

    accuracy: stepping.Accuracy
    end: Array

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Quartic

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args), jnp.zeros((), jnp.int32)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        slope, score = solver_state
        piece, error, hopeless = stepping.step(
            lambda t, y: terms.vf(t, y, args), t0, t1 - t0, y0, slope, self.accuracy, self.end - t1
        )
        score = stepping.stiffness(score, hopeless)
        result = RESULTS.where(
            stepping.is_stiff(score), RESULTS.max_steps_reached, RESULTS.successful
        )
        return piece.y1, error, {"piece": piece}, (piece.slope1, score), result


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Error control that keeps densities from straying below zero."""

    # An implicit solver reads these three for its Newton iteration.
    rtol: Any
    atol: Any
    norm: Callable[[Any], Any]
    accuracy: stepping.Accuracy
    span: Array

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        slope = func(terms, t0, y0, args)
        return t0 + stepping.first_step(y0, slope, self.span, self.accuracy), None

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        keep, h = stepping.judge(y0, y1_candidate, y_error, t1 - t0, self.accuracy, error_order)
        start = jnp.where(keep, t1, t0)
        stalled = stepping.has_stalled(start, t1, h, keep, self.span)
        result = RESULTS.where(stalled, RESULTS.dt_min_reached, RESULTS.successful)
        return keep, start, start + h, False, None, result
