"""Follow a bifurcation point in two parameters."""

import dataclasses
from typing import Any

import numpy as np

from .arclength import corrected, reversed_at
from .events import Event
from .points import Bifurcation, point_of
from .problem import Local, Problem, Setting
from .tracing import trace

_WORDS = {"fold": "zero", "branch": "zero"}


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """Where one kind of bifurcation lies in the plane of two parameters.

    Attributes:
        kind: That of the point that was followed.
        parameters: The two names.
        values: (point, 2), in order along the curve.
        states: (point, species, patch).
        frequencies: (point,), as for a `Bifurcation`.
        feasible: (point,) whether no density is negative, and no movement rate beyond its limits.
        points: Where a second eigenvalue crosses too, such as "zero_hopf" and "double_hopf".
        ends: Why the first and the last point are where they are.
        status: 0, unless it stopped early.
    """

    kind: str
    parameters: tuple[str, ...]
    values: np.ndarray = dataclasses.field(repr=False)
    states: np.ndarray = dataclasses.field(repr=False)
    frequencies: np.ndarray = dataclasses.field(repr=False)
    feasible: np.ndarray = dataclasses.field(repr=False)
    points: tuple[Bifurcation, ...]
    ends: tuple[str, str]
    status: int


class _OnTheEdge:
    """A branch's equations, and one more: an eigenvalue stays at the edge of stability."""

    def __init__(self, problem: Problem, event: Event) -> None:
        self.problem, self.event = problem, event
        self.turning = event.kind in ("hopf", "neimark_sacker")
        self.modes = event.modes if problem.flat else [0] * len(event.modes)

    def value(self, point: Local | None) -> complex:
        """The eigenvalue that is followed, in the upper half plane."""
        value = self.event.value if point is None else point.eigenvalues[point.critical][0]
        return complex(value.real, abs(value.imag))

    def _marked(self, u: np.ndarray, wanted: complex) -> tuple[Local, float]:
        point = self.problem.at(u)
        values = point.eigenvalues
        distance = abs(values.real + 1j * abs(values.imag) - wanted)
        point.critical = np.zeros(values.shape, bool)
        for mode in set(self.modes):
            point.critical[mode, np.argsort(distance[mode])[: self.modes.count(mode)]] = True
        return point, point.growth_of(self.value(point))

    def __call__(self, u: np.ndarray, near: Local | None) -> Local:
        wanted = self.value(near)
        point, growth = self._marked(u, wanted)
        if self.turning and abs(self.value(point).imag) < 1e-3 * abs(self.event.value.imag):
            raise np.linalg.LinAlgError
        # Only the slope within the surface of solutions matters, so two differences are enough.
        within = np.linalg.svd(point.jacobian)[2][-2:] if point.jacobian.size else np.eye(2)
        step = self.problem.noise**0.5
        slopes = [(self._marked(u + step * v, wanted)[1] - growth) / step for v in within]
        size = np.linalg.norm(slopes) or 1
        point.jacobian = np.vstack([point.jacobian, slopes @ within / size])
        point.residual = np.append(point.residual, growth / size)
        return point


def curve_through(point: Bifurcation, setting: Setting, second: float) -> Curve:
    """The curve through a point, in the two parameters of `setting`."""
    event = point._event
    orbit = event.local.orbit._replace(values=np.array([point.parameter, second]))
    problem = Problem(setting, orbit)
    if problem.flat and not event.local.problem.flat:
        event = _in_modes(event, problem.at(problem.packed(orbit)))
    system, u = _OnTheEdge(problem, event), problem.packed(orbit)
    along = np.linalg.svd(system(u, None).jacobian)[2][-1]
    start = corrected(system, u, along * (-1 if along[-1] < 0 else 1), None)
    if start is None or (point.kind == "branch" and np.linalg.cond(start.jacobian) > 1e6):
        raise ValueError(
            f"this {point.kind} point cannot be followed in {setting.names[1]!r}. A branch point "
            "lasts only where symmetry or an absent species holds it; check that this parameter "
            "keeps both."
        )
    found = trace(system, reversed_at(start), start)
    values = [system.value(p) for p in found.points]
    angles = np.angle(values) if start.multiplies else np.imag(values)
    return Curve(
        point.kind,
        setting.names,
        np.array([p.orbit.values for p in found.points]),
        np.array([p.orbit.states[0] for p in found.points]),
        angles * (point.kind not in _WORDS),
        np.array([p.feasible for p in found.points]),
        tuple(_second_point(point.kind, e, system) for e in found.events),
        found.ends,
        found.status,
    )


def _in_modes(event: Event, flat: Local) -> Event:
    """A patterned branch met the flat one here; say in which modes."""
    distance = abs(flat.eigenvalues - event.value).min(1)
    return dataclasses.replace(
        event, modes=np.flatnonzero(distance <= distance.min() + 1e-9).tolist()
    )


def _second_point(kind: str, event: Event, system: _OnTheEdge) -> Bifurcation:
    first, second = sorted((_WORDS.get(k, k) for k in (kind, event.kind)), reverse=True)
    found: Any = point_of(event, f"double_{first}" if first == second else f"{first}_{second}")
    value = system.value(event.local)
    own = float(np.angle(value) if event.local.multiplies else value.imag)
    return (
        found
        if found.frequency or not system.turning
        else dataclasses.replace(found, frequency=own)
    )
