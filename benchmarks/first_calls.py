"""The wait for a first answer on a ring of 8: with no cache, and again in a second process."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import release
from cycles import FLAT, MODEL, START
from harness import Measure, Race, timed

import jaxmeta as jm


def last_prey(k, outputs=101):
    run = jm.simulate(MODEL.with_params(k=k), START, np.linspace(0, 50, outputs))
    return run.densities[-1, 0].mean()


RACED = {
    "stability": lambda: jm.stability(MODEL).leading_growth,
    "simulate": lambda: last_prey(6.0),
    "lyapunov": lambda: jm.lyapunov(MODEL, START, 50).exponents[0],
    "floquet": lambda: jm.floquet(MODEL, FLAT).period,
    "gradient": lambda: jax.grad(last_prey)(6.0),
}
CALLS = RACED | {
    "long output": lambda: last_prey(6.0, 100_001),
    "sweep": lambda: jm.sweep(jm.stability, MODEL, {"k": [3, 4]}).leading_growth[0],
}
# JAX compiles single operations afresh in each process, in less than this many seconds.
TRIVIAL = 0.2


def first_call(name):
    """The seconds, the answer, and how many programs XLA compiled because no cache had them."""
    events = []

    def compiled(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            cached = bool(events) and events[-1] == "/jax/compilation_cache/cache_hits"
            events.append("compiled" if seconds > TRIVIAL and not cached else "")

    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    jax.monitoring.register_event_duration_secs_listener(compiled)
    return *timed(lambda: float(CALLS[name]())), events.count("compiled")


def in_new_process(folder, cache, name):
    with release.process(folder, cache) as call:
        return call(first_call, name)


def own_files(cache):
    """Those that JAX did not write."""
    return {p for p in Path(cache).rglob("*") if not p.name.endswith(("-cache", "-atime"))}


def measure(names=tuple(CALLS)):
    races, again = [], 0
    with release.unpacked() as released:
        for name in names:
            with tempfile.TemporaryDirectory() as cache:
                ours, answer, _ = in_new_process(release.CHECKOUT, cache, name)
                kept = own_files(cache)
                second, _, compiled = in_new_process(release.CHECKOUT, cache, name)
                again += bool(compiled or own_files(cache) - kept)
            yield Measure(f"First call in a second process: {name}", second, "s")
            if name in RACED:
                theirs, other, _ = in_new_process(released, released / name, name)
                if not (apart := abs(answer - other)) < 0.02:
                    raise SystemExit(f"{name}: {release.NAME} differs by {apart:g}.")
                races.append(
                    Race(f"First call, {name}", release.NAME, theirs, ours, ours, apart, None)
                )
    yield from races
    theirs, ours = sum(r.theirs for r in races), sum(r.ours for r in races)
    apart = max(r.difference for r in races)
    yield Race("First calls, in sum", release.NAME, theirs, ours, ours, apart, 2.5)
    yield Measure("First calls that compile again in a second process", again, "", most=0)
