"""Time contenders against each other in one run, and compare their answers."""

import concurrent.futures
import dataclasses
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@dataclasses.dataclass
class Baseline:
    """`run` gives the answers of the members in `sample`; its time is scaled up to all of them."""

    name: str
    run: Callable
    target: float | None = None
    sample: slice = dataclasses.field(default_factory=lambda: slice(None))
    # A one-core sample is credited with perfect use of all cores.
    one_core: bool = False
    repeats: int = 5


@dataclasses.dataclass
class Race:
    """jaxmeta against one baseline, in seconds."""

    workload: str
    baseline: str
    theirs: float
    ours: float
    first: float
    difference: float
    target: float | None

    @property
    def ratio(self):
        return self.theirs / self.ours


@dataclasses.dataclass
class Measure:
    """Any other figure, with the limits that it should keep."""

    name: str
    value: float
    unit: str
    least: float = -np.inf
    most: float = np.inf


def timed(function):
    began = time.perf_counter()
    answer = function()
    return time.perf_counter() - began, answer


def best_time(function, repeats=3):
    """The shortest warm time."""
    function()
    return min(timed(function)[0] for _ in range(repeats))


def largest_difference(ours, theirs):
    return float(np.max(abs(ours - theirs)))


def median_difference(ours, theirs):
    """Chaotic members differ by their sampling error, since rounding parts their orbits."""
    return float(np.median(abs(ours - theirs)))


def race(workload, ours, baselines, allowed, difference=largest_difference):
    """Take turns, so that a noisy minute hits every side, and keep each side's best time."""
    first, answer = timed(ours)
    answer = np.ravel(answer)
    answers = [np.ravel(baseline.run()) for baseline in baselines]
    mine, theirs = [], [[] for _ in baselines]
    for turn in range(5):
        mine.append(timed(ours)[0])
        for baseline, times in zip(baselines, theirs, strict=True):
            if turn < baseline.repeats:
                times.append(timed(lambda: np.asarray(baseline.run()))[0])
    for baseline, times, other in zip(baselines, theirs, answers, strict=True):
        apart = difference(answer[baseline.sample], other)
        if not apart <= allowed:
            raise SystemExit(f"{workload}: {baseline.name} differs by {apart:g}, over {allowed:g}.")
        seconds = min(times) * len(answer) / len(other) / (CORES if baseline.one_core else 1)
        yield Race(workload, baseline.name, seconds, min(mine), first, apart, baseline.target)


def on_all_cores(function, parts):
    """For work that releases the GIL."""
    with concurrent.futures.ThreadPoolExecutor(CORES) as pool:
        return np.concatenate(list(pool.map(function, parts)))


def in_fresh_process(code):
    """Run code that sets `figure`; give that number and the process's peak memory in GB."""
    # Unlike ru_maxrss, this high-water mark is not inherited from the parent.
    peak = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    said = subprocess.run(
        [sys.executable, "-c", f"{code}\nprint(figure, {peak})"],
        cwd=Path(__file__).parent,
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout.split()
    return float(said[-2]), int(said[-1]) * 1024 / 1e9
