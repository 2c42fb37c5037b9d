"""One member's analysis, traced once."""

import collections
import inspect
import linecache
import math
import threading
import tokenize
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._compiler.lanes import Lanes
from .._model.model import Model
from .._results import checks
from .._results.result import watching_results
from .._tracing.programs import digest, opened
from .members import Members
from .outputs import Outputs

_MOST_KEPT = 128
# Keyed by what a program computes, so that a lambda written afresh finds its code again.
_compiled: collections.OrderedDict[tuple[Any, ...], Any] = collections.OrderedDict()
_compiling = threading.Lock()


class Program:
    """The traced analysis. Its constants, the model's numbers among them, are arguments."""

    def __init__(
        self,
        analysis: Callable[..., Any],
        model: Model,
        members: Members,
        keep: Sequence[str] | None,
    ) -> None:
        self.members, self.outputs = members, Outputs()
        self.arguments, self.seeds = (analysis, model, members, keep), list[str]()
        late: list[str] = []

        def member(*values: Any) -> list[Any]:
            with watching_results(self.seeds) as seen:
                returned = members.apply(analysis, model, values)
            arrays = self.outputs.gather(returned, seen, keep)
            late.extend(dim for dim, labels in self.outputs.labels.items() if checks.traced(labels))
            return arrays + [self.outputs.labels.pop(dim) for dim in late]

        self.inputs = [
            jax.ShapeDtypeStruct(
                c.values.shape[1:],
                model.dtype
                if c.values.dtype.kind == "f"
                else jax.dtypes.canonicalize_dtype(c.values.dtype),
            )
            for c in members.columns
        ]
        self.traced = jax.make_jaxpr(member)(*self.inputs)
        self.jaxpr, constants = opened(self.traced)
        self.constants = [c if isinstance(c, jax.Array) else np.asarray(c) for c in constants]
        self.digest = digest(self.jaxpr)
        if checks.traced(self.constants):
            raise TypeError(
                "sweep cannot run under jit, vmap or grad; put those inside the analysis."
            )
        self._label(late)

    @property
    def source(self) -> str:
        """The analysis as text, for the record."""
        analysis = self.arguments[0]
        if getattr(analysis, "__module__", "").startswith("jaxmeta."):
            return f"jaxmeta.{analysis.__name__}"
        try:
            return "".join(
                inspect.getblock(
                    linecache.getlines(analysis.__code__.co_filename)[
                        analysis.__code__.co_firstlineno - 1 :
                    ]
                )
            ).strip()
        except (AttributeError, SyntaxError, tokenize.TokenError):
            return type(analysis).__name__

    @property
    def member_bytes(self) -> int:
        """The size of one member's results."""
        return sum(math.prod(v.shape) * v.dtype.itemsize for v in self.outputs.variables)

    def _label(self, dims: list[str]) -> None:
        """Work out labels that the analysis computed, if they are the same for all members."""
        if not dims:
            return
        first = len(self.outputs.variables)
        varies = Lanes(1).varying_outputs(self.traced, [True] * len(self.inputs))[first:]
        arguments = self.constants, [np.zeros(i.shape, i.dtype) for i in self.inputs]
        labels = remembered(
            (self.digest, "labels"),
            lambda: jax.jit(
                lambda c, v, jaxpr=self.jaxpr: jax.core.eval_jaxpr(jaxpr, c, *v)[first:]
            ),
        )(*arguments)
        for dim, values, uneven in zip(dims, labels, varies, strict=True):
            if not uneven:
                self.outputs.labels[dim] = np.asarray(values)


def remembered(key: tuple[Any, ...], build: Callable[[], Any]) -> Any:
    """What `build` gave for this key, among the latest few."""
    with _compiling:
        if key not in _compiled:
            _compiled[key] = build()
        _compiled.move_to_end(key)
        if len(_compiled) > _MOST_KEPT:
            _compiled.popitem(last=False)
        return _compiled[key]
