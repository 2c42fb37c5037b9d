import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, logistic

import jaxmeta as jm
from jaxmeta._cli.main import main
from jaxmeta._sweep import blocks, chunks

MODEL, OVER = logistic(jm.ring(3)), {"r": np.linspace(0.5, 2, 7), "m": np.linspace(0, 1, 23)}


def analysis(m):
    return jm.stability(m, [1.0])


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def computed(monkeypatch):
    """The members that blocks have run."""
    members, block = [], blocks.Runner._block

    def counting(self, numbers, *rest):
        members.extend(numbers)
        return block(self, numbers, *rest)

    monkeypatch.setattr(blocks.Runner, "_block", counting)
    return members


def is_right(found):
    decay = xr.DataArray([0, 1.5, 1.5], dims="mode")
    xr.testing.assert_allclose(found.growth.load(), -found.r - found.m * decay)
    assert not found.status.values.any()


@given(st.lists(st.integers(1, 40), max_size=3), st.integers(1, 2**23), st.integers(1, 5))
def test_chunks_are_boxes_that_parts_share_out_once(sizes, member_bytes, parts):
    shape = chunks.chunk_shape(sizes, member_bytes)
    grid, numbers = chunks.Chunks(sizes, shape), np.arange(int(np.prod(sizes))).reshape(sizes)
    spans = [s for i in range(parts) for s in grid.spans(grid.of_part(i + 1, parts))]
    assert sorted(n for span in spans for n in span) == numbers.ravel().tolist()
    for chunk in range(0, grid.count, 1 + grid.count // 20):
        place = map(int, grid.key(chunk, 0).split(".")[1:])
        box = numbers[tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, shape, strict=True))]
        assert box.ravel().tolist() == list(grid.span(chunk))
        assert grid.holding(box.max()) == chunk


@pytest.mark.parametrize(
    "axes",
    [{"over": OVER}, {}, {"points": {"r": [1, 2, 3], "m": [0, 1, 2]}, "over": {"patches": [2, 3]}}],
)
def test_a_store_equals_the_sweep_in_memory(axes):
    wanted = jm.sweep(analysis, MODEL, **axes)
    jm.export(jm.sweep(analysis, MODEL, store="run.zarr", **axes), "run.nc")
    found = xr.open_zarr("run.zarr")
    xr.testing.assert_equal(found.load(), wanted)
    assert "jm.stability" in found.study and json.loads(found.versions)["jax"]
    with xr.open_dataset("run.nc") as exported:
        np.testing.assert_array_equal(exported.growth, wanted.growth)


def test_a_full_disk_loses_nothing_and_shows_no_false_result(monkeypatch, computed):
    replace, written = os.replace, []

    def filling(source, target):
        if "run.zarr/" in str(target):
            written.append(target)
            if len(written) > 40:
                raise OSError(28, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="make room"):
        patch.setattr(os, "replace", filling)
        jm.sweep(analysis, MODEL, OVER, "run.zarr")
    half = xr.open_zarr("run.zarr").load()
    lacking = (half.status == jm.Status.NOT_RUN).values
    assert 0 < lacking.sum() < lacking.size
    assert np.isfinite(half.leading_growth.values[~lacking]).all()
    computed.clear()
    is_right(jm.sweep(analysis, MODEL, OVER, "run.zarr"))
    assert sorted(computed) == np.flatnonzero(lacking).tolist()


def test_another_sweep_is_refused_by_name(tmp_path):
    def run(m, guess=1.0, seed=0):
        return jm.stability(m, jm.perturb(m, [guess], seed=seed)[:, 0]).leading_growth

    over = {"r": [1.0, 2.0]}
    jm.sweep(run, MODEL, over, "run.zarr")
    before = {f: f.read_bytes() for f in tmp_path.rglob("*") if f.is_file()}
    other = jm.Model(
        ["n"], jm.Flow(lambda x, p: p.r * (1 - x.n)), MODEL.movement, MODEL.space, MODEL.params
    )
    for arguments, message in [
        ((run, MODEL.with_params(m=0.2), over), "parameter m is 0.1 there, and 0.2 here"),
        ((run, MODEL.with_space(jm.chain(3)), over), r"space is ring\(3\) there"),
        ((run, other, over), "the model's equations"),
        ((run, MODEL, {"r": [1.0, 3.0]}), "axis r"),
        ((lambda m: run(m, seed=4), MODEL, over), "seeds is 0 there, and 4"),
        ((lambda m: run(m, 1.5), MODEL, over), "change in the analysis"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.sweep(*arguments, "run.zarr")
    with pytest.raises(ValueError, match="not a jaxmeta store"):
        jm.sweep(run, MODEL, over, tmp_path)
    assert before == {f: f.read_bytes() for f in tmp_path.rglob("*") if f.is_file()}


def test_too_large_a_result_is_refused_at_once(computed):
    with pytest.raises(MemoryError, match=r"1,000,000,000,000 members take [\d,.]+ GB.*store="):
        jm.sweep(analysis, MODEL, {"r": np.ones(10**6), "m": np.ones(10**6)})
    assert not computed


def test_a_store_of_format_1_opens():
    shutil.copytree(ROOT / "tests" / "stored" / "sweep-1.zarr", "old.zarr")
    is_right(xr.open_zarr("old.zarr"))
    is_right(
        jm.sweep(analysis, MODEL, {"r": [1, 2], "m": [0.5]}, "old.zarr", keep=["growth", "verdict"])
    )
    assert main(["export", "old.zarr", "old.csv"]) == 0
    assert pd.read_csv("old.csv").growth_1.tolist() == [-1.75, -2.75]


STUDY = """
model.catalogue = "hierarchical_ricker"
model.params = {r2 = 1.5, beta = 1}
analysis = {kind = "lyapunov", duration = 100000}
axes = {r1 = {from = 0.5, to = 1.5, count = 24}, seed = {from = 0, to = 3}}
"""


def test_killed_jobs_resume_and_parts_share_a_store(tmp_path, computed):
    (tmp_path / "s.toml").write_text(STUDY)
    command = [sys.executable, "-m", "jaxmeta", "run", "s.toml", "--part"]
    jobs = [subprocess.Popen([*command, part]) for part in ("1/3", "2/3")]
    while not list(tmp_path.glob("s.zarr/status/c*")) and jobs[0].poll() is None:
        time.sleep(0.005)
    jobs[0].kill()
    jobs[1].send_signal(signal.SIGINT)
    assert -signal.SIGKILL in [job.wait(100) for job in jobs]
    lacking = int((xr.open_zarr("s.zarr").status == jm.Status.NOT_RUN).sum())
    assert main(["run", "s.toml", "--part", "3/3"]) == main(["run", "s.toml"]) == 0
    assert len(computed) == lacking < 96
    assert main(["run", "s.toml", "--store", "clean.zarr"]) == 0
    xr.testing.assert_identical(xr.open_zarr("s.zarr").load(), xr.open_zarr("clean.zarr").load())
    assert xr.open_zarr("s.zarr").study == STUDY


def test_a_cluster_loses_a_worker(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    from jaxmeta._sweep import store

    # Functions without a module, as in a notebook.
    notebook = {"jm": jm, "__name__": "__main__"}
    exec("run = lambda m: jm.stability(m, [1.0])\nf = lambda x, p: p.r * x.n * (1 - x.n)", notebook)
    model = jm.Model(["n"], jm.Flow(notebook["f"]), MODEL.movement, MODEL.space, MODEL.params)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victims, add = [min(client.run(os.getpid).values())], store.Store.add

        def killing(self, *block):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)
            add(self, *block)

        monkeypatch.setattr(store.Store, "add", killing)
        is_right(jm.sweep(notebook["run"], model, OVER, "run.zarr", client))
        assert not victims
        (tmp_path / "s.toml").write_text(STUDY.replace("100000", "100"))
        assert main(["run", "s.toml", "--scheduler", cluster.scheduler_address]) == 0
        assert not xr.open_zarr("s.zarr").status.values.any()
