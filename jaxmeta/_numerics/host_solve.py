"""Sparse LU solves from inside compiled code, as one JAX operation that calls back to SciPy.

The operation takes the whole matrix each time, so it is a pure function, which JAX may repeat, batch
or drop. The host recognises the latest matrices, and factorises each only once.
"""

import collections
import functools
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._machine import cores
from .coupling import Coupling, SparseLU

_idle_threads = queue.SimpleQueue[ThreadPoolExecutor]()


class _Factorised:
    """A matrix and its factors.

    SciPy ties their memory to the thread that makes them, and XLA's threads lose their Python state
    after each call. So a lasting thread makes them, and later frees them.
    """

    def __init__(self, coupling: Coupling, pivoting: bool, matrix: Sequence[np.ndarray]) -> None:
        self.matrix, self.user = [np.array(part) for part in matrix], threading.get_ident()
        self.held: list[SparseLU] = []
        shift, slopes, *shares = self.matrix
        try:
            self._maker = _idle_threads.get_nowait()
        except queue.Empty:
            self._maker = ThreadPoolExecutor(1, "jaxmeta-lu")

        def make(held: list[SparseLU]) -> None:
            held.append(SparseLU(coupling, slopes, shares, shift.item(), pivoting))

        try:
            self._maker.submit(make, self.held).result()
        finally:
            _idle_threads.put(self._maker)

    def is_of(self, matrix: Sequence[np.ndarray]) -> bool:
        return all((a == b).all() for a, b in zip(self.matrix, matrix, strict=True))

    def __del__(self) -> None:
        try:
            self._maker.submit(self.held.clear)
        except RuntimeError:  # Python is shutting down.
            return


_latest = collections.OrderedDict[tuple[Coupling, bool, bytes], _Factorised]()
_lock = threading.Lock()


def _factorised(
    coupling: Coupling, pivoting: bool, matrix: Sequence[np.ndarray], batch: int
) -> _Factorised:
    """Each thread keeps two for each matrix of its batch, since a refused step goes back by one."""
    key = coupling, pivoting, b"".join([matrix[0].tobytes(), *(m.sum().tobytes() for m in matrix)])
    found, user = _latest.get(key), threading.get_ident()
    if found is None or not found.is_of(matrix):
        with _lock:
            own = [old for old, kept in _latest.items() if kept.user == user]
            for old in own[: 1 - 2 * batch] + list(_latest)[: -2 * batch * (cores() + 1)]:
                _latest.pop(old, None)
        found = _Factorised(coupling, pivoting, matrix)
    with _lock:
        found.user, _latest[key] = user, found
        _latest.move_to_end(key)
    return found


def _on_host(
    right: np.ndarray, *matrix: np.ndarray, coupling: Coupling, pivoting: bool, transposed: bool
) -> tuple[np.ndarray]:
    """The matrix's parts share the leading axes of the shift; `right` is (*those, *columns, state)."""
    batch, solved = matrix[0].shape, np.zeros(right.shape, right.dtype)
    for member in np.ndindex(batch):
        columns = right[member].reshape(-1, right.shape[-1]).T
        # Under `vmap`, a member that has nothing to solve passes zeros, and costs nothing.
        if columns.any():
            own = [part[member] for part in matrix]
            factorised = _factorised(coupling, pivoting, own, matrix[0].size)
            solved[member] = (
                factorised.held[0].solve(columns, transposed).T.reshape(right.shape[len(batch) :])
            )
    return (solved,)


def _lowered(
    context: mlir.LoweringRuleContext, *inputs: mlir.ir.Value, **settings: Coupling | bool
) -> Sequence[mlir.ir.Value]:
    """Unlike `jax.pure_callback`, this hands over NumPy's arrays, at a tenth of the cost a call."""
    return mlir.emit_python_callback(
        context,
        functools.partial(_on_host, **settings),
        None,
        inputs,
        context.avals_in,
        context.avals_out,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _batched(
    inputs: Sequence[Array], axes: Sequence[int | None], **settings: Coupling | bool
) -> tuple[Array, int]:
    if all(axis is None for axis in axes[1:]):
        place = inputs[1].ndim
        return _solve.bind(jnp.moveaxis(inputs[0], axes[0], place), *inputs[1:], **settings), place
    size = next(v.shape[axis] for v, axis in zip(inputs, axes, strict=True) if axis is not None)
    in_front = (batching.bdim_at_front(v, axis, size) for v, axis in zip(inputs, axes, strict=True))
    return _solve.bind(*in_front, **settings), 0


def _transposed(
    change: Array, right: Array, *matrix: Array, transposed: bool, **settings: Coupling | bool
) -> list[Array | None]:
    back = _solve.bind(ad.instantiate_zeros(change), *matrix, transposed=not transposed, **settings)
    return [back, *[None] * len(matrix)]


_solve = Primitive("sparse_solve")
_solve.def_impl(lambda *inputs, **how: jnp.asarray(_on_host(*map(np.asarray, inputs), **how)[0]))
_solve.def_abstract_eval(lambda right, *_, **__: jax.core.ShapedArray(right.shape, right.dtype))
mlir.register_lowering(_solve, _lowered, cacheable=False)
batching.primitive_batchers[_solve] = _batched
ad.primitive_transposes[_solve] = _transposed
ad.defjvp(_solve, lambda change, _, *matrix, **how: _solve.bind(change, *matrix, **how))


def sparse_solve(
    coupling: Coupling,
    shift: Array,
    slopes: Array,
    shares: Sequence[Array],
    right: Array,
    *,
    pivoting: bool,
    transposed: bool,
) -> Array:
    """Solve (shift I - J) x = right, for a vector of the shift's type. Only `right` has a derivative."""
    matrix = jax.lax.stop_gradient((shift, slopes, *shares))
    return _solve.bind(right, *matrix, coupling=coupling, pivoting=pivoting, transposed=transposed)
