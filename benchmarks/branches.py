"""Continuation: the thesis's two-patch diagram in k, and a ring of 100."""

import jax
from harness import Measure, best_time, timed

import jaxmeta as jm


def switched(branch, mode):
    points = [p for p in branch.points if p.kind == "branch" and p.feasible and p.mode == mode]
    return branch.switch(points[0])


def predation(patches):
    return jm.catalogue.rosenzweig_macarthur(jm.ring(patches), k=7.0, D=2.0, theta=1.0)


def diagram():
    """The symmetric, asymmetric and boundary equilibria, with all their points."""
    return switched(switched(jm.branch(predation(2), None, "k", (1, 14)), 1), None)


def measure():
    compiled = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "evaluate" in fun_name:
            compiled.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jm.branch(predation(2), None, "k", (1, 14))
    jax.monitoring.unregister_event_duration_listener(listen)
    yield Measure("Branch: compilations of its equations", len(compiled), "", 1, 1)
    yield Measure("Branch: two-patch diagram, warm", best_time(diagram), "s", most=2)

    def flat():
        return jm.branch(predation(100), None, "k", (1.5, 14))

    yield Measure("Branch: flat, ring of 100, warm", best_time(flat, 1), "s")
    start = flat()
    switched(start, 50)
    yield Measure(
        "Branch: patterned, ring of 100, warm", timed(lambda: switched(start, 50))[0], "s"
    )
