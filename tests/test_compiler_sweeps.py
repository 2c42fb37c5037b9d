"""Sweeps on both back ends: the same answers, the choice between them, Ctrl-C and the cache."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from compiling import LANES, natively
from jax import lax
from support import logistic, run_python
from test_devices import ANALYSES, FLOW, KS, LOWERED_ONLY

import jaxmeta as jm
from jaxmeta._compiler import cache, generate, kernel
from jaxmeta._compiler.llvm.processor import Processor, host
from jaxmeta._sweep import native

C = jm.catalogue


def on_network(links):
    """A sparse network of 40 patches with these sources and targets."""
    matrix = scipy.sparse.coo_array((np.ones(len(links[0])), links), (40, 40))
    chances = scipy.sparse.diags_array(1 / (matrix + matrix.T).sum(1)) @ (matrix + matrix.T)
    return C.rosenzweig_macarthur(jm.network(chances))


def from_uneven_start(m):
    return jm.simulate(m, jm.random_start(m, 1, 2, seed=3), [0, 2, 5])


PATCHES = np.arange(40)
CASES = {
    **ANALYSES,
    **LOWERED_ONLY,
    "large lattice": (from_uneven_start, C.rosenzweig_macarthur(jm.lattice(13, 21)), KS),
    "even network": (from_uneven_start, on_network((PATCHES, (7 * PATCHES + 1) % 40)), KS),
    "star": (from_uneven_start, on_network((PATCHES[1:], 0 * PATCHES[1:])), KS),
    "runs on patch counts": (from_uneven_start, FLOW, {"patches": [2, 7, 11]}),
    "float32": (from_uneven_start, FLOW.astype("float32"), KS),
}


@pytest.mark.parametrize("name", CASES)
def test_every_analysis_gives_the_same_on_both_back_ends(name):
    ours, theirs = (jm.sweep(*CASES[name], backend=backend) for backend in ("native", "xla"))
    assert (ours.attrs["backend"], theirs.attrs["backend"]) == ("native", "xla")
    tolerance = 1e-8
    if name == "float32":
        tolerance, ours, theirs = 1e-4, ours.densities, theirs.densities
    xr.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def test_a_members_result_does_not_depend_on_its_neighbours():
    together = jm.sweep(from_uneven_start, FLOW, KS).densities
    apart = jm.sweep(from_uneven_start, FLOW, {"k": KS["k"][::-5]}).densities
    xr.testing.assert_equal(apart, together.sel(k=apart.k))


def spectrum(m):
    return {
        "power": abs(jnp.fft.fft(m.params["r"] + jnp.arange(256.0)))[0],
        "r2": m.params["r"] ** 2,
    }


def test_the_dataset_says_which_back_end_ran_and_why():
    over = {"r": [1.0, 2.0]}
    found = jm.sweep(spectrum, logistic(), over)
    assert found.attrs["backend"] == "xla" and "Fourier" in found.attrs["backend_reason"]
    np.testing.assert_allclose(found.power, [32896, 33152])
    assert jm.sweep(spectrum, logistic(), over, keep="r2").attrs["backend"] == "native"
    with pytest.raises(ValueError, match=r'backend is "native".*Fourier'):
        jm.sweep(spectrum, logistic(), over, backend="native")
    with pytest.raises(ValueError, match=r"backend.*llvm"):
        jm.sweep(spectrum, logistic(), over, backend="llvm")


def test_a_side_effect_is_left_to_xla():
    seen = []

    def analysis(m):
        jax.debug.callback(lambda r: seen.append(float(r)), m.params["r"])
        return m.params["r"]

    found = jm.sweep(analysis, logistic(), {"r": [1.0, 2.0]})
    assert "Python" in found.attrs["backend_reason"] and set(seen) == {1, 2}


def test_a_fault_in_the_compiler_leaves_the_sweep_to_xla(monkeypatch):
    monkeypatch.setattr(kernel, "cached", lambda *_: 1 / 0)
    found = jm.sweep(lambda m: m.params["r"] * 1.0625, logistic(), {"r": [16.0]})
    assert "ZeroDivisionError" in found.attrs["backend_reason"] and found.value == 17


def test_either_back_end_finishes_the_others_store(tmp_path):
    arguments = (
        lambda m: m.params["r"] ** 2,
        logistic(),
        {"r": np.arange(500.0)},
        tmp_path / "s.zarr",
    )
    jm.sweep(*arguments, part=(1, 2), backend="xla")
    np.testing.assert_array_equal(jm.sweep(*arguments).value, np.arange(500) ** 2)


def test_ctrl_c_ends_a_members_endless_loop(monkeypatch):
    def analysis(m):
        return lax.while_loop(lambda x: x > 0, lambda x: x * m.params["r"], 1.0)

    def interrupted(*arguments):
        threading.Timer(
            0.05, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]
        ).start()
        workers.append(threading.current_thread())
        return run(*arguments)

    run, workers = native.NativeExecutor.run, []
    monkeypatch.setattr(native.NativeExecutor, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jm.sweep(analysis, logistic(), {"r": [0.5, 1.0]})
    workers[0].join(30)
    assert not workers[0].is_alive()


def test_a_large_state_runs_where_threads_have_small_stacks():
    code = """
import threading, jax, jax.numpy as jnp, jaxmeta as jm
def analysis(m):
    step = lambda i, x: jnp.roll(x, 1) + m.params["k"]
    return jax.lax.fori_loop(0, 3, step, jnp.zeros(1_500_000)).mean()
threading.stack_size(2**16)
print(jm.sweep(analysis, jm.catalogue.rosenzweig_macarthur(), {"k": [2.0]}, backend="native").value.item())
"""
    assert float(run_python("-c", code).stdout) == pytest.approx(6)


@pytest.fixture
def own_cache(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "jaxmeta-native"
    jax.config.update("jax_compilation_cache_dir", before)


def test_code_is_kept_for_each_processor_and_rebuilt_if_damaged(own_cache, monkeypatch):
    made = []
    monkeypatch.setattr(kernel, "generate", lambda *a: made.append(a) or generate.generate(*a))

    def run(processor=None):
        np.testing.assert_array_equal(natively(lambda x: x + 1, [1.0], processor=processor), [2])
        return len(made)

    assert [run(), run()] == [1, 1]
    (path,) = own_cache.iterdir()
    whole = path.read_bytes()
    for count, damaged in enumerate(
        [b"", whole[:-9], whole[:300] + bytes([whole[300] ^ 1]) + whole[301:]], 2
    ):
        path.write_bytes(damaged)
        assert [run(), run()] == [count, count]
    assert run(host()._replace(name="x86-64" if host().is_x86 else "cortex-a53")) == 5
    monkeypatch.setattr(cache, "_compiler_digest", lambda: "a later version")
    assert run() == 6


@pytest.mark.parametrize("lanes", LANES)
def test_code_is_generated_for_arm(lanes):
    def function(x):
        run = jm.simulate(C.rosenzweig_macarthur(jm.ring(9)), jnp.tanh(x) ** x, [0, 1, 2])
        return run.densities[:, 0, jnp.argmax(x[0])]

    jaxpr = jax.make_jaxpr(function)(np.ones((2, 9))).jaxpr
    code = generate.generate(jaxpr, 1, 1, Processor("aarch64-linux-gnu", "neoverse-n1", ""), lanes)
    # An ELF file, whose header names AArch64.
    assert code.machine_code[:4] == b"\x7fELF" and code.machine_code[18] == 183


def test_the_threads_rounding_is_restored():
    natively(lambda x: x * 2, [1.0])
    assert np.float64(5e-324) * 2 > 0
