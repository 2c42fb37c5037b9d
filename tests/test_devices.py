import concurrent.futures
import re

import jax
import numpy as np
import pytest
import xarray as xr
from support import ROOT, logistic, run_python

import jaxmeta as jm
from jaxmeta._sweep import blocks, layout, xla
from jaxmeta._sweep.sweep import prepared

C = jm.catalogue
FLOW, MAP = (
    C.rosenzweig_macarthur(jm.ring(3), k=6.0),
    C.hierarchical_ricker(jm.ring(2), r2=2.2, beta=1.0),
)
LINE = jm.line(20, 32, jm.kernels.Gaussian(1.0))
KS, RS = {"k": np.linspace(5.5, 6, 12)}, {"r1": np.linspace(1, 1.5, 12)}


def summaries(m):
    run = jm.simulate(m, jm.random_start(m, 1, 2, seed=3), np.linspace(0, 20, 5))
    return {"summary": jm.summarise(run), "modes": jm.mode_shares(run)}


# Every analysis that a sweep can run.
ANALYSES = {
    "simulate": (summaries, FLOW, KS),
    "stability": (jm.stability, C.age_structured(classes=4), {"g1": np.linspace(2, 3, 12)}),
    "floquet": (lambda m: jm.floquet(m, (1, 0.3)), MAP.with_params(r2=5.4), RS),
    "lyapunov": (lambda m: jm.lyapunov(m, (1.3, 1), 20, count=2), FLOW, KS),
    "synchrony": (lambda m: jm.synchrony(m, (1, 0.3), 200), MAP, RS),
    "attractor": (lambda m: jm.attractor(m, (1, 0.3), 200), MAP, RS),
    "critical": (
        lambda m: jm.critical(m, None, "k", (2, 8)),
        FLOW,
        {"h": np.linspace(0.45, 0.5, 12)},
    ),
    "dispersion": (jm.dispersion, C.aggregating_rate(LINE), {"sigma": np.linspace(1, 2, 12)}),
    "spread_speed": (jm.spread_speed, C.aggregating_rate(LINE), {"r": np.linspace(1, 2, 12)}),
    "front_speed": (
        lambda m: jm.front_speed(jm.simulate(m, 1.0 * (np.arange(32) == 16), [0, 2, 3, 4])),
        logistic(LINE),
        {"r": np.linspace(1, 2, 12)},
    ),
    "infection": (
        lambda m: jm.simulate(m, [0.1], [0, 8]),
        C.peach_brown_rot(LINE),
        {"E1": np.linspace(0.1, 0.2, 12)},
    ),
}
LOWERED_ONLY = {
    "floquet of a flow": (lambda m: jm.floquet(m, (1.3, 1)), FLOW, KS),
    "attractor of a flow": (lambda m: jm.attractor(m, (1.3, 1), 50), FLOW, KS),
    "gradient": (
        lambda m: jax.grad(lambda x: jm.simulate(m, x, [0, 2]).densities.sum())(np.ones(2)),
        FLOW,
        KS,
    ),
    "stiff": (lambda m: jm.simulate(m, (1.3, 1), [0, 2], solver="stiff"), FLOW, KS),
    "patch counts": (jm.stability, C.disperser_pool(), {"patches": [2, 5]}),
}


@pytest.mark.parametrize("name", ANALYSES | LOWERED_ONLY)
def test_an_analysis_lowers_for_cuda_without_callbacks_or_lapack(name):
    traced = prepared(*(ANALYSES | LOWERED_ONLY)[name], None, None)
    function, columns = xla.block_function(traced, 1024, 1, on_cpu=False)
    lowered = (
        jax.jit(function)
        .trace(traced.constants, columns, np.int32(1))
        .lower(lowering_platforms=("cuda",))
    )
    # The stiff solver's LU factorisation takes the whole batch at once.
    allowed = {"cusolver_getrf_ffi", "cu_lu_pivots_to_permutation"} if name == "stiff" else set()
    assert set(re.findall(r"custom_call @(\w+)|callback", lowered.as_text())) <= allowed


def test_every_analysis_at_once_on_many_threads(monkeypatch):
    monkeypatch.setattr(layout, "cores", lambda: 6)
    programs = [prepared(*arguments, None, None) for arguments in ANALYSES.values()]

    def run(one):
        held = blocks.Held(one, range(12))
        blocks.Runner(one).run([held.span], held.add)
        return held.arrays

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        found = list(pool.map(run, programs * 10, timeout=400))
    for i, arrays in enumerate(found):
        np.testing.assert_equal(arrays, found[i % len(programs)])
        assert not arrays[
            [v.name for v in programs[i % len(programs)].outputs.variables].index("status")
        ].any()


def test_large_eigenproblems_on_many_threads(monkeypatch):
    monkeypatch.setattr(layout, "cores", lambda: 6)
    model = logistic(jm.ring(40), r=jm.per_patch(np.ones(40)))
    found = jm.sweep(lambda m: jm.stability(m, [1.0]), model, {"m": np.linspace(0, 1, 200)})
    np.testing.assert_allclose(found.leading_growth, -1)


def test_blocks_shrink_after_running_out_of_memory_and_answers_stay(monkeypatch):
    wanted, compiled = jm.sweep(*ANALYSES["simulate"]), xla.compiled

    def within(most):
        def limited(self, width, groups, device):
            if width > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return compiled(self, width, groups, device)

        monkeypatch.setattr(xla, "compiled", limited)

    monkeypatch.setattr(blocks, "choose_layout", lambda *_: layout.Layout(32, 1, 2))
    within(8)
    xr.testing.assert_allclose(jm.sweep(*ANALYSES["simulate"]), wanted, rtol=1e-9)
    within(0)
    with pytest.raises(MemoryError, match="one member does not fit"):
        jm.sweep(*ANALYSES["simulate"])


def test_an_accelerators_blocks_follow_its_memory():
    class Card:
        platform = "gpu"

        def __init__(self, size):
            self.memory_stats = lambda: {"bytes_limit": size}

    traced = prepared(*ANALYSES["simulate"], None, None)
    small, large = (
        layout.choose_layout(traced, 10**9, [Card(size)]).width for size in (2**30, 2**34)
    )
    assert large == 16 * small > 10**5


def test_several_devices_give_the_same_answer(tmp_path):
    code = (
        "import sys, time, numpy as np, jaxmeta as jm; from jaxmeta._sweep.blocks import Runner\n"
        "import test_devices; used, block = set(), Runner._block\n"
        "Runner._block = lambda s, n, d, l: (used.add(d), time.sleep(0.2), block(s, n, d, l))[2]\n"
        "np.save(sys.argv[1], jm.sweep(*test_devices.ANALYSES['simulate']).summary_mean); print(len(used))"
    )
    flag = "--xla_force_host_platform_device_count=3"
    said = run_python("-c", code, tmp_path / "mean.npy", folder=ROOT / "tests", XLA_FLAGS=flag)
    assert said.stdout.split() == ["3"]
    np.testing.assert_allclose(
        np.load(tmp_path / "mean.npy"), jm.sweep(*ANALYSES["simulate"]).summary_mean, 1e-9
    )


@pytest.mark.parametrize(
    ("name", "variable"),
    [("simulate", "summary_mean"), ("floquet", "growth"), ("spread_speed", "speed")],
)
def test_float32_to_a_store(name, variable, tmp_path):
    analysis, model, over = ANALYSES[name]
    found = jm.sweep(
        analysis, model.astype("float32"), over, tmp_path / "run.zarr", keep=[variable]
    )[variable]
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, jm.sweep(analysis, model, over)[variable], 2e-4)
