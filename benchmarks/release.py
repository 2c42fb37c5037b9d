"""Run a benchmark's own functions in another process, with this checkout or with the first release."""

import concurrent.futures
import contextlib
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from harness import Baseline, race

COMMIT = "87189bd"
NAME = f"commit {COMMIT}"
CHECKOUT = Path(__file__).resolve().parent.parent


@contextlib.contextmanager
def unpacked():
    """A temporary folder that holds the release's package."""
    archive = subprocess.run(
        ["git", "archive", COMMIT, "jaxmeta"], cwd=CHECKOUT, capture_output=True
    )
    if archive.returncode:
        raise SystemExit(f"This benchmark needs {NAME}; run it in a full clone of the repository.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def _start(folder, cache):
    # The parent's jaxmeta put its own settings in the environment.
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"):
        os.environ.pop(name, None)
    os.environ["JAXMETA_CACHE"] = str(cache)
    sys.path.insert(0, str(folder))
    import jaxmeta

    if not Path(jaxmeta.__file__).is_relative_to(folder):
        raise ImportError(f"{jaxmeta.__file__} was imported, in place of the package in {folder}.")


@contextlib.contextmanager
def process(folder, cache):
    """Gives `call(function, *arguments)`, which runs in one new process with that folder's package."""
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn, _start, (folder, cache)) as pool:
        yield lambda *call: pool.submit(*call).result()


def races(workloads, target, difference):
    """Race each (name, function, size, difference allowed) against the same call of the release."""
    with unpacked() as folder, process(folder, folder / "cache") as call:
        for name, function, size, allowed in workloads:
            baseline = Baseline(NAME, lambda: call(function, size), target, repeats=3)
            yield from race(name, lambda: function(size), [baseline], allowed, difference)
