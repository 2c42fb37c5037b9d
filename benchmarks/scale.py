"""Large sweeps: a store's memory and cost, Dask's throughput, and float32's accuracy."""

import tempfile
import uuid
from pathlib import Path

import numpy as np
import ode
import stability
from harness import Measure, best_time, in_fresh_process, timed


def to_store(members):
    """Seconds for this many stability members, once compiled."""
    with tempfile.TemporaryDirectory() as folder:
        stability.leading_growth(stability.POOL, stability.pool_axes(64))
        over = {"T_h": np.linspace(0.05, 0.3, members // 1000), "m_Q": np.geomspace(0.01, 10, 1000)}
        return timed(
            lambda: stability.leading_growth(stability.POOL, over, store=Path(folder, "run.zarr"))
        )[0]


def stores():
    (short, little), (long, much) = (
        in_fresh_process(f"import scale; figure = scale.to_store({members})")
        for members in (10**6, 10**7)
    )
    yield Measure("Store: 10^7 stability members", long, "s")
    yield Measure("Store: their peak memory", much, "GB", most=1)
    yield Measure("Store: that memory over 10^6 members'", much / little, "times", most=1.2)
    yield Measure("Store: that time over 10^6 members'", long / short, "times", most=12)
    with tempfile.TemporaryDirectory() as folder:
        for members in (2048, 20480):

            def run(store):
                return timed(lambda: ode.with_jaxmeta(16, members, store=store))[0]

            plain, stored = np.min(
                [(run(None), run(Path(folder, uuid.uuid4().hex))) for _ in range(7)], 0
            )
            yield Measure(
                f"Store: added to the ODE ring of 16 x {members}",
                100 * (stored / plain - 1),
                "%",
                most=15,
            )
        import zarr

        array = zarr.create_array(Path(folder, "own"), shape=(128,), dtype=float, compressors=None)
        through = best_time(lambda: array.__setitem__(..., np.ones(128)), 20)
        direct = best_time(lambda: Path(folder, "bytes").write_bytes(np.ones(128).tobytes()), 20)
        yield Measure("Store: a chunk through Zarr, over plain bytes", through / direct, "times")


def cluster():
    from distributed import Client, LocalCluster

    def run(members, client=None):
        return timed(lambda: ode.with_jaxmeta(16, members, client=client))

    run(2048)
    members = 32 * int(70 / run(20480)[0] * 640)
    local, wanted = run(members)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as workers, Client(workers) as client:
        spread, found = run(members, client)
    if ode.typical_difference(found, wanted) > 1e-9:
        raise SystemExit("Dask's answers differ from the local ones.")
    yield Measure(
        f"Dask: two workers' throughput, on a sweep of {local:.0f} s",
        100 * local / spread,
        "% of local",
        least=70,
    )


def single_precision():
    over = stability.pool_axes(64)
    narrow, wide = (
        stability.leading_growth(stability.POOL.astype(t), over) for t in ("float32", "float64")
    )
    yield Measure(
        "float32: largest error of the pool's growth", float(abs(narrow - wide).max()), ""
    )
    narrow = ode.with_jaxmeta(16, 2048, dtype="float32", tolerances=(None, None))
    wide = ode.with_jaxmeta(16, 2048, tolerances=(1e-10, 1e-13))
    yield Measure(
        "float32: error of the ODE workload, 90th percentile",
        ode.typical_difference(narrow, wide),
        "",
    )


def measure():
    yield from stores()
    yield from cluster()
    yield from single_precision()
