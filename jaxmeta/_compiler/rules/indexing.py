"""Primitives that read or write at places known only at run time.

Each comes down to `read` or `update`, which hold every position within the array whatever the
rule has computed. Indices out of range are clamped, filled or dropped, as in XLA.
"""

import math
from collections.abc import Sequence

import numpy as np
from jax.lax import GatherScatterMode
from jaxtyping import Int

from ..graph import BOOL, INDEX, Draft, NotCoveredError, Operand
from ..tensor import (
    Tensor,
    constant,
    finished,
    in_one_node,
    operand_of,
    pieces,
    piecewise,
    stored,
    tensor_of,
    where,
    write,
)
from .arithmetic import combine, for_type
from .site import Rule, Site

Steps = Int[np.ndarray, "*shape"]


def _clamped(index: Tensor, highest: int) -> Tensor:
    if highest < 0:
        raise NotCoveredError("it indexes an empty array")
    if highest == 0:
        return constant(index.builder, 0, INDEX).broadcast(index.shape)
    highest = min(highest, np.iinfo(index.dtype).max)
    return index.apply("max", 0).apply("min", highest).astype(INDEX)


def read(x: Tensor, offset: Tensor, steps: Steps) -> Tensor:
    """`x.ravel()[offset + steps]`, in the broadcast shape of the two."""
    shape = np.broadcast_shapes(offset.shape, steps.shape)
    if not math.prod(shape):
        return x.like(np.zeros(shape))
    offset = _clamped(offset, x.size - 1 - int(steps.max()))
    if (known := offset.known()) is not None:
        return x.arranged(x.references.ravel()[known + steps])
    builder, array, flat = x.builder, stored(x), np.broadcast_to(steps, shape).ravel()
    return piecewise(
        [offset.broadcast(shape)],
        x.dtype,
        lambda operands, part: builder.read(array, operands[0], builder.places(flat[part])),
    )


def update(
    x: Tensor,
    offset: Tensor,
    steps: Steps,
    values: Tensor,
    op: str = "set",
    allowed: Tensor | None = None,
) -> Tensor:
    """`x` with values set, or combined by `op`, at the flat positions `offset + steps`."""
    if not values.size:
        return x
    builder, shape = x.builder, values.shape
    allowed = constant(builder, True, BOOL) if allowed is None else allowed
    offset = _clamped(offset, x.size - 1 - int(steps.max()))
    known, kept = offset.known(), allowed.known()
    if known is not None and kept is not None:
        kept = np.broadcast_to(kept, shape)
        targets = np.broadcast_to(known + steps, shape)[kept]
        if op == "set" or len(np.unique(targets)) == len(targets):
            references, new = x.references.flatten(), values.arranged(values.references[kept])
            if op != "set":
                new = combine(op, x.arranged(references[targets]), new)
            references[targets] = new.references
            return x.arranged(references.reshape(x.shape))

    # With several offsets positions may repeat, so one loop must write them all, in order.
    tensors = [in_one_node(t) if offset.size > 1 else t for t in (offset, values, allowed)]
    columns = [tensor.broadcast(shape).references.ravel() for tensor in tensors]
    parts = list(pieces(columns))
    operands = [[operand_of(builder, column[part]) for column in columns] for part in parts]
    base, flat = stored(x), np.broadcast_to(steps, shape).ravel()
    draft = builder.add(Draft("draft", x.dtype, base.length, (Operand(base),), builder.region))
    writes = [
        write(builder, draft, op, given, flat[part])
        for given, part in zip(operands, parts, strict=True)
    ]
    return tensor_of(builder, finished(builder, draft, writes), x.shape)


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _steps(shape: Sequence[int], strides: Sequence[int]) -> Steps:
    """The flat position of each element of a block, from its corner."""
    grids = np.indices(shape, sparse=True)
    return sum((g * s for g, s in zip(grids, strides, strict=True)), np.zeros(shape, np.int64))


def _corner(x: Tensor, starts: dict[int, Tensor], sizes: Sequence[int]) -> Tensor:
    """The flat position of a block that starts here, moved so that it lies within `x`."""
    offset, strides = constant(x.builder, 0, INDEX), _strides(x.shape)
    for axis, start in starts.items():
        offset += _clamped(start, x.shape[axis] - sizes[axis]) * strides[axis]
    return offset


def _fits(x: Tensor, starts: dict[int, Tensor], sizes: Sequence[int]) -> Tensor:
    """Whether a block that starts here lies within `x`."""
    inside = constant(x.builder, True, BOOL)
    for axis, start in starts.items():
        highest = min(x.shape[axis] - sizes[axis], np.iinfo(start.dtype).max)
        inside &= (start >= 0) & (start <= highest)
    return inside


def _dynamic_slice(site: Site, x: Tensor, *starts: Tensor) -> Tensor:
    corner = _corner(x, dict(enumerate(starts)), site.shape)
    return read(x, corner, _steps(site.shape, _strides(x.shape)))


def _dynamic_update_slice(site: Site, x: Tensor, values: Tensor, *starts: Tensor) -> Tensor:
    corner = _corner(x, dict(enumerate(starts)), values.shape)
    return update(x, corner, _steps(values.shape, _strides(x.shape)), values)


def _blocks(
    x: Tensor,
    indices: Tensor,
    shape: Sequence[int],
    block_axes: dict[int, int],
    indexed_axes: Sequence[int],
    batch_axes: dict[int, int],
) -> tuple[dict[int, Tensor], Steps]:
    """Where each block of a gather or scatter starts, and the steps from there to each element.

    Args:
        x: The array that is indexed.
        indices: The starts, with one entry of the last axis for each of `indexed_axes`.
        shape: That of all blocks together: a gather's result, or a scatter's updates.
        block_axes: For the axes of `shape` that run within a block, the axis of `x`.
        indexed_axes: The axes of `x` that the indices give a start for.
        batch_axes: For the axes of `indices` that run along `x` too, the axis of `x`.
    """
    listing = [axis for axis in range(len(shape)) if axis not in block_axes]
    spread = [length if axis in listing else 1 for axis, length in enumerate(shape)]
    starts = {
        axis: indices.arranged(indices.references[..., entry].reshape(spread))
        for entry, axis in enumerate(indexed_axes)
    }
    along = block_axes | {listing[own]: axis for own, axis in batch_axes.items()}
    strides = _strides(x.shape)
    return starts, _steps(
        shape, [strides[along[a]] if a in along else 0 for a in range(len(shape))]
    )


def _gather(site: Site, x: Tensor, indices: Tensor) -> Tensor:
    numbers, sizes = site.params["dimension_numbers"], site.params["slice_sizes"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    filled = site.params["mode"] == GatherScatterMode.FILL_OR_DROP
    starts, steps = _blocks(
        x,
        # In this mode JAX cuts longer indices to 32 bits.
        indices.astype(INDEX) if filled else indices,
        site.shape,
        dict(zip(numbers.offset_dims, kept, strict=True)),
        numbers.start_index_map,
        dict(zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)),
    )
    found = read(x, _corner(x, starts, sizes), steps)
    return where(_fits(x, starts, sizes), found, site.params["fill_value"]) if filled else found


def _scatter(op: str) -> Rule:
    def rule(site: Site, x: Tensor, indices: Tensor, values: Tensor) -> Tensor:
        if op == "set" and site.params["update_jaxpr"] is not None:
            raise NotCoveredError("it scatters with a function of its own")
        numbers = site.params["dimension_numbers"]
        dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
        block_axes = dict(zip(numbers.update_window_dims, kept, strict=True))
        batches = numbers.scatter_indices_batching_dims, numbers.operand_batching_dims
        starts, steps = _blocks(
            x,
            indices,
            values.shape,
            block_axes,
            numbers.scatter_dims_to_operand_dims,
            dict(zip(*batches, strict=True)),
        )
        sizes = [1] * len(x.shape)
        for own, axis in block_axes.items():
            sizes[axis] = values.shape[own]
        clipped = site.params["mode"] == GatherScatterMode.CLIP
        allowed = None if clipped else _fits(x, starts, sizes)
        return update(x, _corner(x, starts, sizes), steps, values, for_type(op, x.dtype), allowed)

    return rule


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter("set"),
    **{f"scatter-{op}": _scatter(op) for op in ("add", "sub", "mul", "min", "max")},
}
