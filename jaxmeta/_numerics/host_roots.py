"""Leading eigenvalues from inside compiled code, as one JAX operation that calls back to NumPy."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Complex, Float

from .._types import Count, Scalar
from .leading_search import leading_roots
from .patch_matrix import Layout, PatchMatrix, through_patches

_Slopes = Float[Array, "output input patch"]


class Request(NamedTuple):
    """What is known before compiling."""

    layout: Layout
    roots: int
    multipliers: bool


class Roots(NamedTuple):
    """As in `leading_search.Found`, with NaN if nothing was. Only `values` has a derivative."""

    values: Complex[Array, " root"]
    pattern: Complex[Array, " state"]
    size: Scalar
    doubt: Scalar


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fastest_roots(request: Request, neutral: Count, slopes: _Slopes, jumps: list[Array]) -> Roots:
    """Those of a `PatchMatrix`, apart from `neutral` ones. A negative `neutral` skips the work."""
    return Roots(*_roots.bind(neutral, slopes, *jumps, request=request)[:4])


@fastest_roots.defjvp
def _tangent(
    request: Request,
    primals: tuple[Count, _Slopes, list[Array]],
    tangents: tuple[Count, _Slopes, list[Array]],
) -> tuple[Roots, Roots]:
    """An eigenvalue changes by left @ change @ right."""
    (neutral, slopes, jumps), layout = primals, request.layout
    outputs = _roots.bind(neutral, slopes, *jumps, request=request)
    found, (left, right, *factors) = Roots(*outputs[:4]), outputs[4:]

    def quotients(slopes: _Slopes, jumps: list[Array]) -> Array:
        def land(jump: int, sent: Array) -> Array:
            if layout.coupling is None:
                return sent @ jumps[jump]
            sources, targets = layout.ends(jump)
            carried = jumps[jump] * factors[jump] * sent[sources]
            return jax.ops.segment_sum(carried, targets, len(sent))

        def times(v: Array) -> Array:
            by_species = v.reshape(layout.species, -1)
            return jnp.concatenate(through_patches(slopes, by_species, layout.carriers, land))

        return (left * jax.lax.complex(*map(jax.vmap(times), (right.real, right.imag)))).sum(1)

    change = jax.jvp(quotients, (slopes, jumps), tangents[1:])[1]
    return found, Roots(change, *map(jnp.zeros_like, found[1:]))


def _shapes(
    neutral: Count, slopes: _Slopes, *jumps: Array, request: Request
) -> list[jax.core.ShapedArray]:
    states, real = request.layout.species * slopes.shape[-1], slopes.dtype
    wide, vectors = np.result_type(real, np.complex64), (request.roots, states)
    own = [((request.roots,), wide), ((states,), wide), ((), real), ((), real)]
    own += [(vectors, wide), (vectors, wide)]
    own += [(v.shape[-1:], real) for v in jumps if request.layout.coupling is not None]
    return [jax.core.ShapedArray(neutral.shape + shape, dtype) for shape, dtype in own]


def _on_host(*inputs: np.ndarray, request: Request) -> list[np.ndarray]:
    """The inputs share their leading axes with the first, or have length 1 there."""
    shapes, batch = _shapes(*inputs, request=request), inputs[0].shape  # type: ignore[arg-type]
    outputs = [np.full(v.shape, np.nan, v.dtype) for v in shapes]
    inputs = tuple(np.broadcast_to(v, batch + v.shape[len(batch) :]) for v in inputs)
    for member in np.ndindex(batch):
        neutral, slopes, *jumps = (np.asarray(v[member], float) for v in inputs)
        if neutral < 0 or not all(np.isfinite(v.sum()) for v in (slopes, *jumps)):
            continue
        matrix = PatchMatrix(request.layout, slopes, jumps)
        with np.errstate(all="ignore"):
            found = leading_roots(matrix, request.roots, int(neutral), request.multipliers)
        if found is not None:
            parts = found.values, found.pattern, found.size, found.doubt, found.left, found.right
            for output, part in zip(outputs, (*parts, *found.factors), strict=True):
                output[member] = np.minimum(part, 1) if part is found.doubt else part
    return outputs


def _lowered(
    context: mlir.LoweringRuleContext, *inputs: mlir.ir.Value, request: Request
) -> Sequence[mlir.ir.Value]:
    """Unlike `jax.pure_callback`, this leaves a program that can be recognised when it comes again."""
    given = cast(Sequence[jax.core.ShapedArray], context.avals_in)
    call = functools.partial(_on_host, request=request)
    outputs = mlir.emit_python_callback(
        context,
        call,
        None,
        inputs,
        given,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )[0]
    return cast(Sequence[mlir.ir.Value], outputs)


def _batched(
    inputs: Sequence[Array], axes: Sequence[int | None], request: Request
) -> tuple[list[Array], list[int]]:
    """What the members share, such as a dense landscape, is not copied for each."""
    size = next(v.shape[axis] for v, axis in zip(inputs, axes, strict=True) if axis is not None)
    first = batching.bdim_at_front(inputs[0], axes[0], size)
    rest = (batching.bdim_at_front(v, a, 1) for v, a in zip(inputs[1:], axes[1:], strict=True))
    outputs = _roots.bind(first, *rest, request=request)
    return outputs, [0] * len(outputs)


def _no_second_derivative(*_: Sequence[Array], request: Request) -> None:
    raise NotImplementedError(
        "the leading eigenvalues of a large system have only first derivatives; leave out count=."
    )


_roots = Primitive("leading_roots")
_roots.multiple_results = True
_roots.def_impl(lambda *v, **how: [*map(jnp.asarray, _on_host(*map(np.asarray, v), **how))])
_roots.def_abstract_eval(_shapes)
mlir.register_lowering(_roots, _lowered, cacheable=False)
batching.primitive_batchers[_roots] = _batched
ad.primitive_jvps[_roots] = _no_second_derivative
