"""A sweep's program, compiled by XLA to run on a block of members."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compiler.lanes import Lanes
from .program import Program, remembered


def block_function(
    program: Program, width: int, groups: int, on_cpu: bool
) -> tuple[Callable[..., Any], list[Any]]:
    """A function of (constants, columns, count), and the shapes of its columns.

    It runs the first `count` of `groups` groups of `width` members. The count is not part of
    the shape, so blocks can grow and shrink without compiling again.
    """
    jaxpr, variables = program.jaxpr, program.outputs.variables

    def group(constants: Any, columns: list[Any]) -> list[Any]:
        inputs = [jnp.moveaxis(c, 0, -1) for c in columns]
        varies, widen = (True,) * len(inputs), (True,) * len(jaxpr.outvars)
        values = Lanes(width, on_cpu).run(jaxpr, inputs, varies, widen, constants)
        return [jnp.moveaxis(v, -1, 0) for v in values[: len(variables)]]

    def sweep_block(constants: Any, columns: list[Any], count: Any) -> list[Any]:
        if groups == 1:
            return [v[None] for v in group(constants, [c[0] for c in columns])]

        def fill(i: Any, held: list[Any]) -> list[Any]:
            found = group(constants, [lax.dynamic_index_in_dim(c, i, 0, False) for c in columns])
            return [
                lax.dynamic_update_index_in_dim(h, v, i, 0)
                for h, v in zip(held, found, strict=True)
            ]

        empty = [jnp.zeros((groups, width, *v.shape), v.dtype) for v in variables]
        return lax.fori_loop(0, count, fill, empty)

    return sweep_block, [
        jax.ShapeDtypeStruct((groups, width, *i.shape), i.dtype) for i in program.inputs
    ]


def compiled(program: Program, width: int, groups: int, device: Any) -> Any:
    """`block_function`, compiled for one device."""

    def build() -> Any:
        function, columns = block_function(program, width, groups, device.platform == "cpu")
        here = jax.device_put(np.int32(0), device).sharding
        shapes = jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=here),
            (program.constants, columns, np.int32(0)),
        )
        return jax.jit(function).lower(*shapes).compile()

    return remembered(
        (program.digest, len(program.outputs.variables), width, groups, device), build
    )
