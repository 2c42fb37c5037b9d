"""What is born at a bifurcation point: the first point of the new branch, and its criticality."""

from typing import Any

import numpy as np

from .._analysis.orbits.simulate import simulate
from .arclength import corrected
from .equations import at_values, derivative_along
from .events import Event
from .problem import Local, Orbit, Problem, Setting


def plain(u: np.ndarray, near: Local) -> Local:
    """The system of a branch in one parameter."""
    return near.problem.at(u)


def solved_near(setting: Setting, orbit: Orbit, direction: Orbit) -> Local | None:
    """The point of the branch that lies in the plane through `orbit`, across `direction`."""
    problem = Problem(setting, orbit)
    normal = problem.packed(direction, change=True)
    return corrected(
        lambda u, _: problem.at(u), problem.packed(orbit), normal / np.linalg.norm(normal), None
    )


def segments_for(entries: int) -> int:
    """More segments tame a more unstable cycle, but make larger systems."""
    return int(np.clip(256 // entries, 2, 8))


def cycle_orbit(setting: Setting, state: np.ndarray, period: float, values: np.ndarray) -> Orbit:
    """A cycle's segments, from one point of it."""
    model = at_values(setting.model, setting.names, values)
    count = round(period) if model.is_map else segments_for(state.size)
    times = np.arange(count + 1.0) * (period / count)
    run = simulate(model.model, state, times, rtol=1e-11, atol=1e-14, solver=setting.solver)
    return Orbit(np.asarray(run.densities[:-1]), 0.0 if model.is_map else period, values)


def _null_vectors(matrix: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.svd(matrix)[2][-count:].conj()


def critical_vector(event: Event) -> np.ndarray:
    """The departure that stops decaying, (species, patch), with a largest entry of 1."""
    local, mode = event.local, min(event.modes)
    matrix, model = local.matrices[mode], local.problem.model
    value = event.value if event.kind in ("hopf", "neimark_sacker") else event.value.real
    vector = _null_vectors(matrix - value * np.eye(len(matrix)), 1)[0]
    vector = vector.reshape(len(model.species), -1)
    if local.problem.flat:
        vector = vector * np.asarray(model.spaces[0].mode_shape(mode))
    return vector / vector.flat[abs(vector).round(9).argmax()]


def _unconfined(event: Event) -> Local:
    problem = Problem(event.local.problem.setting, event.local.orbit, confined=False)
    return problem.at(problem.packed(event.local.orbit))


def _departure(event: Event, shape: Any) -> tuple[Orbit, Orbit]:
    """The point as an orbit of the new kind, and the direction in which the new branch leaves."""
    local, problem = event.local, event.local.problem
    states, period, values = orbit = local.orbit
    if event.kind == "branch" and shape is None and not (problem.flat and min(event.modes)):
        # Two branches cross, so two directions solve the linear equations; take the other one.
        whole = (
            local
            if problem.flat and len(problem.basis.T) == len(problem.basis)
            else _unconfined(event)
        )
        old = whole.problem.packed(problem.unpacked(local.tangent, True), True)
        across = _null_vectors(np.vstack([whole.jacobian, old / np.linalg.norm(old)]), 1)[0]
        return orbit, whole.problem.unpacked(
            across * np.sign(across[abs(across).round(9).argmax()]), True
        )
    vector = critical_vector(event) if shape is None else np.asarray(shape)
    if event.kind == "hopf":
        count = segments_for(
            len(vector) if np.ptp(abs(vector - vector[:, :1])) == 0 else vector.size
        )
        turns = np.exp(2j * np.pi * np.sign(event.value.imag) * np.arange(count) / count)
        change = (turns[:, None, None] * vector).real
        return Orbit(states.repeat(count, 0), 2 * np.pi / abs(event.value.imag), values), Orbit(
            change, 0.0, 0 * values
        )
    carried = [vector.real]
    for index in range(problem.segments - 1):
        if problem.flat:
            carried.append(local.found.matrices[index, min(event.modes)].real @ carried[-1])
        else:
            carried.append(
                (local.found.slopes[index, :, : vector.size] @ carried[-1].ravel()).reshape(
                    vector.shape
                )
            )
    change = np.array(carried)
    if event.kind == "flip":
        orbit, change = (
            Orbit(np.concatenate([states, states]), 2 * period, values),
            np.concatenate([change, -change]),
        )
    return orbit, Orbit(change, 0.0, 0 * values)


def first_points(event: Event, shape: Any = None) -> tuple[Local | None, Local]:
    """The new branch's first point on each side; a cycle that is born here has only one."""
    setting = event.local.problem.setting
    orbit, change = _departure(event, shape)
    size = max(
        abs(change.states / setting.scale[:, None]).max(),
        abs(change.values / event.local.problem.widths).max(),
    )
    sides = (1, -1) if event.kind == "branch" else (1,)
    for distance in (1e-2 if orbit.period else 2e-3, 2e-4, 3e-2):
        found = [
            solved_near(
                setting,
                orbit.moved(change, side * distance / size),
                orbit.moved(orbit, -1).moved(change, side),
            )
            for side in sides
        ]
        if found[0] is not None and found[-1] is not None:
            return found[1] if len(sides) == 2 else None, found[0]
    raise ValueError(
        f"no branch was found to leave this {event.kind} point. If its multiplicity is above 1, "
        "give a pattern with the symmetry that you expect, as shape=."
    )


def criticality(event: Event) -> str | None:
    """Supercritical, subcritical or transcritical; None where that has no meaning."""
    if event.unstable_side == 0:
        return "supercritical" if event.decays else "subcritical"
    problem = event.local.problem
    if event.kind in ("hopf", "neimark_sacker"):
        return None if problem.timed or problem.segments > 1 else _by_normal_form(event)
    if event.kind == "fold":
        return None
    shifts = [
        p.orbit.values[0] - event.local.orbit.values[0]
        for p in first_points(event)
        if p is not None
    ]
    if max(map(abs, shifts)) < 1e3 * problem.noise * problem.widths[0]:
        return "degenerate"
    if min(shifts) < 0 < max(shifts):
        return "transcritical"
    return "supercritical" if shifts[0] * event.unstable_side > 0 else "subcritical"


def _by_normal_form(event: Event) -> str:
    """The sign of the first Lyapunov coefficient (Kuznetsov, Elements of Applied Bifurcation Theory)."""
    setting, (states, _, values) = event.local.problem.setting, event.local.orbit
    model, matrix = at_values(setting.model, setting.names, values), _unconfined(event).matrices[0]
    q, value, identity = critical_vector(event).ravel(), event.value, np.eye(len(matrix))
    shifted, count = matrix - value * identity, max(1, len(event.modes) // 2)
    right, left = _null_vectors(shifted, count), _null_vectors(shifted.T, count)
    p = q.conj() @ right.T @ np.linalg.solve(left @ right.T, left) / (q.conj() @ q)

    def along(*vectors: np.ndarray) -> np.ndarray:
        return derivative_along(model, states[0], *vectors)

    def response(at: complex, forcing: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(at * identity - matrix, forcing)[0]

    steady, doubled = (1, value**2) if model.is_map else (0, 2 * value)
    terms = np.array(
        [
            p @ along(q, q, q.conj()),
            2 * p @ along(q, response(steady, along(q, q.conj()))),
            p @ along(q.conj(), response(doubled, along(q, q))),
        ]
    ) / (value if model.is_map else 1)
    if abs(terms.sum().real) <= 1e-8 * abs(terms).sum():
        return "degenerate"
    return "supercritical" if terms.sum().real < 0 else "subcritical"
