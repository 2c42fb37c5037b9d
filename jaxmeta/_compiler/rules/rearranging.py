"""Primitives that move elements to places known while compiling. NumPy moves the references."""

from collections.abc import Sequence

import numpy as np

from ..tensor import Tensor, constant
from .site import Rule, Site


def _broadcast_in_dim(site: Site, x: Tensor) -> Tensor:
    axes = site.params["broadcast_dimensions"]
    shape = [1] * len(site.shape)
    for axis, length in zip(axes, x.shape, strict=True):
        shape[axis] = length
    return x.transpose(np.argsort(axes).tolist()).reshape(*shape)


def _reshape(site: Site, x: Tensor) -> Tensor:
    order = site.params.get("dimensions")
    return (x if order is None else x.transpose(order)).reshape(*site.shape)


def _slice(site: Site, x: Tensor) -> Tensor:
    starts, stops = site.params["start_indices"], site.params["limit_indices"]
    return x[tuple(map(slice, starts, stops, site.params["strides"] or [1] * len(starts)))]


def _split(site: Site, x: Tensor) -> list[Tensor]:
    cuts = np.cumsum(site.params["sizes"])[:-1]
    return [x.arranged(part) for part in np.split(x.references, cuts, site.params["axis"])]


def _unstack(site: Site, x: Tensor) -> list[Tensor]:
    return [x.arranged(part) for part in np.moveaxis(x.references, site.params["axis"], 0)]


def _concatenate(site: Site, *parts: Tensor) -> Tensor:
    joined = np.concatenate([part.references for part in parts], site.params["dimension"])
    return parts[0].arranged(joined)


def _stack(site: Site, *parts: Tensor) -> Tensor:
    return parts[0].arranged(np.stack([part.references for part in parts], site.params["axis"]))


def padded(x: Tensor, filling: Tensor, widths: Sequence[tuple[int, int, int]]) -> Tensor:
    """Each axis with (before, after, between) more elements. A negative number cuts some off."""
    references = x.references
    for axis, (before, after, between) in enumerate(widths):
        rows = np.moveaxis(references, axis, 0)
        length = before + after + len(rows) + between * max(len(rows) - 1, 0)
        targets = before + np.arange(len(rows)) * (between + 1)
        kept = (targets >= 0) & (targets < length)
        wider = np.full((length, *rows.shape[1:]), filling.references)
        wider[targets[kept]] = rows[kept]
        references = np.moveaxis(wider, 0, axis)
    return x.arranged(references)


def _iota(site: Site) -> Tensor:
    axis = site.params["dimension"]
    shape = [length if a == axis else 1 for a, length in enumerate(site.shape)]
    return constant(site.builder, np.arange(shape[axis]).astype(site.dtype), site.dtype).reshape(
        *shape
    )


def _zeros(site: Site) -> Tensor:
    return constant(site.builder, 0, site.dtype)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": lambda site, x: x.reshape(*site.shape),
    "transpose": lambda site, x: x.transpose(site.params["permutation"]),
    "rev": lambda site, x: x.arranged(np.flip(x.references, site.params["dimensions"])),
    "tile": lambda site, x: x.arranged(np.tile(x.references, site.params["reps"])),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": lambda site, x, filling: padded(x, filling, site.params["padding_config"]),
    "iota": _iota,
    "empty": _zeros,
    "empty2": _zeros,
}
