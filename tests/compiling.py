"""Run a JAX function through jaxmeta's compiler, and compare with XLA."""

import jax
import numpy as np

from jaxmeta._compiler.kernel import Kernel
from jaxmeta._compiler.llvm.processor import Processor, host
from jaxmeta._compiler.threads import Stop

LANES = ("members", "elements")


def narrowest():
    """The oldest processor that the compiler supports and that this one can stand in for."""
    return Processor(host().triple, "haswell", "") if host().is_x86 else host()


def natively(function, *columns, lanes="members", processor=None):
    """Like `jax.vmap(function)(*columns)`."""
    columns = [np.asarray(column) for column in columns]
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*(c[0] for c in columns))
    kernel = Kernel(traced.jaxpr, len(traced.jaxpr.outvars), lanes, processor)
    shared = kernel.share(traced.consts)
    found = kernel.run(shared, columns, len(columns[0]), kernel.workspace(), Stop())
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def with_xla(function, *columns):
    """One member at a time, so that JAX's rules for batching play no part."""
    compiled = jax.jit(function)
    members = [compiled(*values) for values in zip(*columns, strict=True)]
    return jax.tree.map(lambda *values: np.stack(values), *members)


def assert_same(found, wanted, rtol=0.0, atol=0.0, note=""):
    """Without a tolerance, even the signs of zeros must agree."""
    for (path, ours), theirs in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(wanted), strict=True
    ):
        name = f"{jax.tree_util.keystr(path)} {note}"
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape), name
        if ours.dtype.kind in "fc" and (rtol or atol):
            np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=name)
            continue
        np.testing.assert_array_equal(ours, theirs, name)
        if ours.dtype.kind == "f":
            zero = theirs == 0
            np.testing.assert_array_equal(np.signbit(ours[zero]), np.signbit(theirs[zero]), name)


def assert_agrees(function, *columns, rtol=0.0, atol=0.0, narrow=True):
    """With members in the lanes and with elements, in this processor's vectors and in AVX2's."""
    wanted = with_xla(function, *columns)
    for processor in {host(), narrowest() if narrow else host()}:
        for lanes in LANES:
            found = natively(function, *columns, lanes=lanes, processor=processor)
            assert_same(found, wanted, rtol, atol, f"({lanes}, {processor.name})")
