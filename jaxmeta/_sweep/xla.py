"""A sweep's program, compiled by XLA to run on a block of members."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .program import Program, remembered


def block_function(
    program: Program, width: int, groups: int
) -> tuple[Callable[..., list[Array]], list[jax.ShapeDtypeStruct]]:
    """A function of (constants, columns, count), and the shapes of its columns.

    It runs the first `count` of `groups` groups of `width` members. The count is not part of
    the shape, so blocks can grow and shrink without compiling again.
    """
    jaxpr, variables = program.jaxpr, program.outputs.variables

    def group(constants: Sequence[Array], columns: Sequence[Array]) -> list[Array]:
        def member(*values: Array) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, constants, *values)[: len(variables)]

        if width == 1:
            # Without `vmap`, branches stay branches and loops need no masks.
            return [jnp.asarray(v)[None] for v in member(*(c[0] for c in columns))]
        return jax.vmap(member, axis_size=width)(*columns)

    def sweep_block(
        constants: Sequence[Array], columns: Sequence[Array], count: Array
    ) -> list[Array]:
        if groups == 1:
            return [v[None] for v in group(constants, [c[0] for c in columns])]

        def fill(i: Array, held: list[Array]) -> list[Array]:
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


def compiled(program: Program, width: int, groups: int, device: jax.Device) -> jax.stages.Compiled:
    """`block_function`, compiled for one device."""

    def build() -> jax.stages.Compiled:
        function, columns = block_function(program, width, groups)
        here = jax.device_put(np.int32(0), device).sharding
        shapes = jax.tree.map(
            lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=here),
            (program.constants, columns, np.int32(0)),
        )
        return jax.jit(function).lower(*shapes).compile()

    return remembered(
        (program.digest, len(program.outputs.variables), width, groups, device), build
    )
