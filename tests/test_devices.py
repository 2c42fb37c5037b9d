import concurrent.futures
import re
import signal
import threading

import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, logistic, run_python

import jaxmeta as jm
from jaxmeta._sweep import blocks, cluster, devices, layout, native, schedule, xla
from jaxmeta._sweep.chunks import Chunks
from jaxmeta._sweep.store import Store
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
    function, columns = xla.block_function(traced, 1024, 1)
    lowered = (
        jax.jit(function)
        .trace(traced.constants, columns, np.int32(1))
        .lower(lowering_platforms=("cuda",))
    )
    assert not re.findall(r"custom_call @\w+|callback", lowered.as_text())


@pytest.mark.parametrize("backend", [native.NativeExecutor, devices.XlaExecutor])
def test_every_analysis_at_once_on_many_threads(backend):
    programs = [prepared(*arguments, None, None) for arguments in ANALYSES.values()]

    def run(one):
        held = blocks.Held(one, range(12))
        blocks.Runner(one, backend, threads=6).run([held.span], held.add)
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

    monkeypatch.setattr(devices, "choose_layout", lambda *_: schedule.Capacity(32, 32, 2))
    within(8)
    xr.testing.assert_allclose(jm.sweep(*ANALYSES["simulate"], backend="xla"), wanted, rtol=1e-9)
    within(0)
    with pytest.raises(MemoryError, match="one member does not fit"):
        jm.sweep(*ANALYSES["simulate"], backend="xla")


class Card:
    """Enough of an accelerator for a layout to be chosen."""

    platform = "gpu"

    def __init__(self, size):
        self.memory_stats = lambda: {"bytes_limit": size}


def test_an_accelerators_blocks_follow_its_memory():
    traced = prepared(*ANALYSES["simulate"], None, None)
    small, large = (layout.choose_layout(traced, 10**9, [Card(n)]).most for n in (2**30, 2**34))
    assert large == 16 * small > 10**5


@pytest.fixture
def accelerator(monkeypatch):
    """The CPU, given an accelerator's blocks."""
    monkeypatch.setattr(
        devices, "choose_layout", lambda p, n, *_: layout.choose_layout(p, n, [Card(2**34)])
    )


@pytest.fixture
def lengths(monkeypatch):
    """The length of each block that XLA is given, padding included."""
    seen, run = [], devices.XlaExecutor.run
    monkeypatch.setattr(
        devices.XlaExecutor, "run", lambda s, n, d: (seen.append(len(n)), run(s, n, d))[1]
    )
    return seen


def doubled(m):
    return 2 * m.params["r"]


def run_with_xla(program, spans, deliver):
    blocks.Runner(program, devices.XlaExecutor).run(spans, deliver)


def test_an_accelerator_stores_blocks_as_they_finish(accelerator, lengths, tmp_path):
    program = prepared(doubled, logistic(), {"r": np.arange(1000.0)}, None, None)
    store, stored = Store(tmp_path / "run.zarr", program), []

    def deliver(numbers, values):
        store.add(numbers, values)
        stored.append(1 - len(store.missing()) / store.chunks.count)

    run_with_xla(program, [range(1000)], deliver)
    assert len({share for share in stored if 0 < share < 1}) >= 2
    assert len(set(lengths)) <= 3
    np.testing.assert_array_equal(store.opened().value, 2 * np.arange(1000))


@pytest.mark.parametrize("on_accelerator", [False, True])
def test_a_part_computes_little_more_than_its_share(on_accelerator, request, lengths):
    if on_accelerator:
        request.getfixturevalue("accelerator")
    program = prepared(doubled, logistic(), {"r": np.arange(1000.0)}, None, None)
    grid, found = Chunks([1000], [10]), {}
    spans = grid.spans(grid.of_part(1, 4))
    run_with_xla(program, spans, lambda n, values: found.update(zip(n, values[0], strict=True)))
    assert found == {n: 2 * n for span in spans for n in span}
    assert 250 <= sum(lengths) <= 250 * 9 / 8


def scheduled(members, seconds_of, capacity):
    """The lengths of the blocks on a device whose times are known."""
    chooser, found = schedule.timed_lengths(capacity, 1.0, members, 1), []
    while sum(found) < members:
        found.append(chooser.choose(members - sum(found)))
        chooser.record(found[-1], seconds_of(found[-1]))
    return found


@given(st.integers(1, 20000), st.floats(-6, 2), st.integers(0, 16), st.booleans())
def test_blocks_pad_little_and_lose_little_time(members, log_seconds, log_full, recompiles):
    # A block takes no longer than one member does, until the device is full.
    def seconds_of(length):
        return 10**log_seconds * max(1, length / 2**log_full)

    width = 1 if recompiles else min(2**log_full, 128)
    found = scheduled(members, seconds_of, schedule.Capacity(width, 2**14, recompiles=recompiles))
    assert sum(found) - members <= max(members / 8, width - 1)
    assert all(length % width == 0 for length in found)
    if recompiles:
        assert len(set(found)) <= 8
        assert sum(map(seconds_of, found)) <= 2 * seconds_of(members) + 12 * 10**log_seconds


def test_an_accelerators_blocks_last_a_second_unless_longer_ones_are_free():
    card = schedule.Capacity(1, 2**20, recompiles=True)
    assert 50 <= np.median(scheduled(10**5, lambda n: n / 100, card)) <= 200
    assert np.median(scheduled(10**6, lambda n: 60 * max(1, n / 2**16), card)) == 2**16


class Wide:
    """A back end of 128 lanes, whose blocks all take longer than any aim."""

    choice = schedule.Choice("wide", "a test")
    capacity, seen = schedule.Capacity(128, 1024), []

    def __init__(self, *_):
        self.stopped, self.released = False, threading.Event()

    def prepare(self, length, device):
        assert length % 128 == 0

    def run(self, numbers, device):
        self.seen.append(len(numbers))
        return [2.0 * numbers, 0 * numbers]

    def stop(self):
        self.stopped = True


def test_dask_tasks_of_slow_members_fill_the_lanes(monkeypatch):
    from distributed import Client

    monkeypatch.setattr(cluster, "_TASK_SECONDS", 1e-9)
    monkeypatch.setattr(Wide, "seen", [])
    program = prepared(doubled, logistic(), {"r": np.arange(500.0)}, None, None)
    held = blocks.Held(program, range(500))
    here = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with Client(processes=False, n_workers=1, threads_per_worker=2, **here) as client:
        cluster.run_on_cluster(client, program, [range(70), range(70, 500)], held.add, Wide)
    assert Wide.seen == [128] * 4
    np.testing.assert_array_equal(held.arrays[0], 2 * np.arange(500))


def test_ctrl_c_does_not_wait_for_a_block_that_cannot_stop():
    class Endless(Wide):
        def run(self, numbers, device):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            self.released.wait(60)
            return super().run(numbers, device)

    runner = blocks.Runner(prepared(doubled, logistic(), {"r": [1, 2]}, None, None), Endless)
    before, delivered = set(threading.enumerate()), []
    with pytest.raises(KeyboardInterrupt):
        runner.run([range(2)], lambda *block: delivered.append(block))
    (left_behind,) = set(threading.enumerate()) - before
    runner.prepared(2).released.set()
    left_behind.join()
    assert runner.prepared(2).stopped
    assert not delivered


def test_several_devices_give_the_same_answer(tmp_path):
    code = (
        "import sys, time, numpy as np, jaxmeta as jm; from jaxmeta._sweep.blocks import Runner\n"
        "import test_devices; used, block = set(), Runner._block\n"
        "Runner._block = lambda s, n, l, d: (used.add(d), time.sleep(0.2), block(s, n, l, d))[2]\n"
        "found = jm.sweep(*test_devices.ANALYSES['simulate'], backend='xla')\n"
        "np.save(sys.argv[1], found.summary_mean); print(len(used))"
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
