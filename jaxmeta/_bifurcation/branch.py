"""Follow an equilibrium or a cycle as one parameter changes."""

import dataclasses
from typing import Any

import numpy as np

from .._analysis.equilibria.equilibrium import equilibrium_near
from .._analysis.equilibria.stability import Stability
from .._analysis.orbits.floquet import Floquet
from .._model.model import Model
from .._results import checks
from .._results.status import Status
from .._system.base import System
from .._system.choice import system_of
from .._system.requirements import require_steady
from .._system.starts import start_of
from .._tracing.markers import is_tracing
from .arclength import reversed_at
from .critical import checked_limits, one_number
from .curves import Curve, curve_through
from .equations import at_values
from .points import Bifurcation, point_of
from .problem import Local, Orbit, Problem, Setting
from .switching import cycle_orbit, first_points, plain, solved_near
from .tracing import Trace, trace


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria or cycles along one parameter. Arrays have a row for each point, in order.

    Attributes:
        parameter: The parameter's name.
        values: Its values.
        states: (point, species, patch): the equilibrium, or a point of the cycle.
        minimum: The lowest densities over the cycle, shaped as `states`; an equilibrium's own.
        maximum: The highest.
        periods: The cycles' periods; None for equilibria.
        eigenvalues: (point, mode, root): for a cycle or a map, the multipliers, with 0 in place of
            the trivial one. A state that is not flat has one mode.
        stable: Whether no departure grows.
        feasible: Whether no density is negative, and no movement rate beyond its limits.
        points: The `Bifurcation` points, in order.
        ends: Why the first and the last point are where they are.
        species: The names along the species axis.
        status: 0, unless it stopped early.
    """

    parameter: str
    values: np.ndarray = dataclasses.field(repr=False)
    states: np.ndarray = dataclasses.field(repr=False)
    minimum: np.ndarray = dataclasses.field(repr=False)
    maximum: np.ndarray = dataclasses.field(repr=False)
    periods: np.ndarray | None = dataclasses.field(repr=False)
    eigenvalues: np.ndarray = dataclasses.field(repr=False)
    stable: np.ndarray = dataclasses.field(repr=False)
    feasible: np.ndarray = dataclasses.field(repr=False)
    points: tuple[Bifurcation, ...]
    ends: tuple[str, str]
    species: tuple[str, ...]
    status: int

    def switch(self, point: Bifurcation, *, shape: Any = None) -> "Branch":
        """The branch that is born at a point: equilibria, or from a Hopf or flip point, cycles.

        Where several patterns are born together, `shape` (species, patch) chooses one. The default
        is `point.shape`: on a ring a travelling wave, or a pattern with a crest in the first patch.
        """
        self._check(point)
        if point.kind in ("fold", "neimark_sacker") or (point.kind == "hopf" and point.period):
            raise ValueError(
                f"no other branch of equilibria or cycles leaves this {point.kind} point; choose a "
                'point of kind "branch" or "flip", or a "hopf" point of equilibria.'
            )
        if shape is not None and np.shape(shape) != point.state.shape:
            raise ValueError(
                f"shape must be {point.state.shape}, species by patch; got {np.shape(shape)}."
            )
        return _branch_of(trace(plain, *first_points(point._event, shape), point._event), point)

    def follow(self, point: Bifurcation, parameter: str, limits: Any) -> Curve:
        """The curve on which a point lies when a second parameter may change too."""
        self._check(point)
        setting = point._event.local.problem.setting
        if parameter == self.parameter or (point.kind == "hopf" and point.period):
            raise ValueError(
                f"follow needs a parameter other than {self.parameter!r}, and a Hopf point as "
                "found on the branch of equilibria."
            )
        value, limits = _checked_range(setting.model, parameter, limits)
        both = setting._replace(
            names=(*setting.names, parameter), limits=np.vstack([setting.limits, limits])
        )
        return curve_through(point, both, value)

    def _check(self, point: Any) -> None:
        if not any(point is own for own in self.points):
            raise ValueError(f"point must be one of this branch's points, got {point!r}.")


def branch(
    model: Model, x0: Any, parameter: str, limits: Any, *, steps: int = 50, solver: Any = "explicit"
) -> Branch:
    """Follow an equilibrium or a cycle from the model's own value of `parameter`, both ways.

    Args:
        model: The model.
        x0: A guess at the equilibrium, as for `stability`; or a result of `stability` or `floquet`.
        parameter: The name of one number.
        limits: Its lowest and highest value.
        steps: The fewest steps in which to cross the limits. Two crossings of one eigenvalue
            within a step cancel, so raise it to find a narrow window.
        solver: For cycles of a flow, as for `simulate`.
    """
    model = system_of(model)
    require_steady(model, "branch")
    known = x0 if isinstance(x0, Floquet | Stability) else None
    if is_tracing() or checks.traced(model, x0):
        raise TypeError("branch cannot run under sweep, jit or vmap; use jm.critical there.")
    if known is not None:
        if known.status != 0:
            raise ValueError(f"x0 is a failed result. {Status(int(known.status)).advice}")
        x0 = known.state if isinstance(known, Floquet) else known.equilibrium
    state = np.asarray(model.in_every_patch(start_of(model, x0, name="guess")), float)
    value, limits = _checked_range(model, parameter, limits)
    model, values = model.astype("float64"), np.array([value])
    setting = Setting(
        model, (parameter,), limits[None], _scale(state), checks.whole("steps", steps, 2), solver
    )
    if isinstance(known, Floquet):
        orbit = cycle_orbit(setting, np.asarray(known.state), float(known.period), values)
    else:
        orbit = Orbit(_equilibrium(model, start_of(model, x0, name="guess"))[None], 0.0, values)
    setting = setting._replace(scale=_scale(orbit.states.transpose(1, 0, 2)))
    start = _start(setting, orbit)
    return _branch_of(trace(plain, reversed_at(start), start))


def _equilibrium(model: System, guess: Any) -> np.ndarray:
    x, status = equilibrium_near(model, guess)
    if status != 0:
        raise ValueError(f"x0: there is no equilibrium to start from. {Status(int(status)).advice}")
    return np.asarray(model.in_every_patch(x))


def _start(setting: Setting, orbit: Orbit) -> Local:
    problem = Problem(setting, orbit)
    jacobian = problem.at(problem.packed(orbit)).jacobian
    along = np.linalg.svd(jacobian)[2][-1] if jacobian.size else np.ones(1)
    start = solved_near(
        setting, orbit, problem.unpacked(along * (-1 if along[-1] < 0 else 1), True)
    )
    if start is None:
        here = at_values(setting.model, setting.names, orbit.values)
        raise ValueError(
            f"x0 does not lie on a single branch of {here.model}; start at another value."
        )
    return start


def _scale(states: np.ndarray) -> np.ndarray:
    largest = abs(states).reshape(len(states), -1).max(1)
    largest = np.where(largest > 1e-12, largest, 0)
    return np.where(largest > 0, largest, largest.max() or 1.0)


def _checked_range(model: System, parameter: str, limits: Any) -> tuple[float, np.ndarray]:
    value, limits = one_number(model, parameter), np.sort(checked_limits(limits))
    if not limits[0] <= value <= limits[1]:
        raise ValueError(
            f"the model has {parameter} = {value:g}, outside the limits {tuple(limits.tolist())}; "
            "widen them, or start elsewhere with model.with_params."
        )
    return float(value), limits


def _branch_of(found: Trace, origin: Bifurcation | None = None) -> Branch:
    # The point of birth belongs to the old branch's equations; it takes its neighbour's form.
    born = None if origin is None else origin._event.local
    own = [p for p in found.points if p is not born]
    beside = own[0] if born is None else found.points[found.points.index(born) + 1]
    problem, cyclic = beside.problem, beside.problem.timed or beside.problem.segments > 1
    rows = [beside if p is born else p for p in found.points]
    paths = [
        p.found.path.reshape(
            -1, len(problem.model.species), 1 if p.problem.flat else problem.model.patches
        )
        * np.ones(problem.model.patches)
        for p in found.points
    ]
    # A located point is neutral only as closely as it was located.
    slack = {event.local: 1e4 if not problem.timed else 10 for event in found.events}
    return Branch(
        problem.setting.names[0],
        np.array([p.orbit.values[0] for p in found.points]),
        np.array([p.orbit.states[0] for p in found.points]),
        np.array([path.min(0) for path in paths]),
        np.array([path.max(0) for path in paths]),
        np.array([p.orbit.period or problem.segments for p in rows], float) if cyclic else None,
        np.array([p.eigenvalues for p in rows]),
        np.array([p.growth_of(p.eigenvalues).max() <= p.neutral * slack.get(p, 1) for p in rows]),
        np.array([p.feasible for p in found.points]),
        tuple(point_of(e) for e in found.events if e.local is not born),
        found.ends,
        problem.model.species,
        found.status,
    )
