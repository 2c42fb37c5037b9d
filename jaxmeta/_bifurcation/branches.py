"""`Branch`: the points that continuation found, and the ways to go on from them."""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex

from .._analysis.equilibria.classifier import Leading
from .._results.codes import in_words
from .._results.status import Status
from .._results.verdicts import Verdict
from .._types import Numbers
from .arclength import branch_equations
from .arguments import checked_name, checked_range
from .arrays import DensitiesByRow, FlagByRow, IntByRow, RealByRow
from .both_ways import Continued, continued
from .curves import Curve, curve_through
from .datasets import column, dataset_of
from .eigenvalues import leading_of, put_last, verdict_by_modes, verdict_in_full, verdict_with_cause
from .events import Event
from .points import Bifurcation, marks, point_of
from .solutions import Solution
from .switching import first_points
from .unknowns import Unknowns

if TYPE_CHECKING:
    import xarray as xr


class _Details(NamedTuple):
    unknowns: Unknowns
    # For each row, the eigenvalues that decide its verdict.
    leading: list[Leading]
    # The row of each bifurcation point.
    point_rows: list[int]


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria or cycles along one parameter. Arrays have a row for each point, in order.

    Attributes:
        parameter: The parameter's name.
        values: Its values.
        states: (point, species, patch): the equilibrium, or a point of the cycle; under forcing,
            the one at time 0.
        minimum: The lowest densities over the cycle, shaped as `states`; an equilibrium's own.
        maximum: The highest.
        periods: The cycles' periods; None for equilibria.
        eigenvalues: (point, mode, root): for a cycle or a map, the multipliers, with 0 in place of
            the trivial one. A state that is not flat has one mode.
        stable: Whether `verdict` is STABLE.
        feasible: Whether no density is negative, and no movement rate beyond its limits.
        points: The `Bifurcation` points, in order.
        ends: Why the first and the last point are where they are.
        species: The names along the species axis.
        status: 0, unless it stopped early.
        noise: Says so if the model's noise was left out.
    """

    parameter: str
    values: RealByRow = dataclasses.field(repr=False)
    states: DensitiesByRow = dataclasses.field(repr=False)
    minimum: DensitiesByRow = dataclasses.field(repr=False)
    maximum: DensitiesByRow = dataclasses.field(repr=False)
    periods: RealByRow | None = dataclasses.field(repr=False)
    eigenvalues: Complex[np.ndarray, "row mode root"] = dataclasses.field(repr=False)
    stable: FlagByRow = dataclasses.field(repr=False)
    feasible: FlagByRow = dataclasses.field(repr=False)
    points: tuple[Bifurcation, ...]
    ends: tuple[str, str]
    species: tuple[str, ...]
    status: int
    _details: _Details = dataclasses.field(repr=False)
    noise: str = dataclasses.field(default="", repr=False)

    @functools.cached_property
    def verdict(self) -> IntByRow:
        """Each point's `Verdict` code, as `stability` or `floquet` would give it.

        At a bifurcation, the eigenvalues that cross are left out. So a stable part includes its ends.
        """
        unknowns, leading, _ = self._details
        if unknowns.flat:
            codes = [verdict_by_modes(one, unknowns.multipliers) for one in leading]
        elif unknowns.cyclic:
            codes = [verdict_in_full(one, True) for one in leading]
        else:
            codes = [
                verdict_with_cause(one, unknowns.continuation.at(value[None]), state)
                for one, value, state in zip(leading, self.values, self.states, strict=True)
            ]
        return np.array(codes, np.int32)

    @property
    def verdict_name(self) -> np.ndarray:
        """Each point's verdict as a word, such as "stable"."""
        return np.asarray(in_words(self.verdict, Verdict))

    @property
    def status_name(self) -> str:
        """The status as a word, such as "success"."""
        return str(in_words(self.status, Status))

    def to_xarray(self) -> "xr.Dataset":
        """The branch as a dataset along "point", in which "bifurcation" marks its `points`."""
        columns = {
            "values": column(self.values, "point"),
            "states": column(self.states, "point", "species", "patch"),
            "minimum": column(self.minimum, "point", "species", "patch"),
            "maximum": column(self.maximum, "point", "species", "patch"),
            "periods": column(self.periods, "point"),
            "eigenvalues": column(self.eigenvalues, "point", "mode", "root"),
            "stable": column(self.stable, "point"),
            "feasible": column(self.feasible, "point"),
            "verdict": column(self.verdict, "point", codes=Verdict),
            **marks(self.points, self._details.point_rows, len(self.values)),
        }
        return dataset_of(
            self.status,
            columns,
            {"species": self.species},
            {self.parameter: self.values},
            parameter=self.parameter,
            **({"noise": self.noise} if self.noise else {}),
            first_end=self.ends[0],
            last_end=self.ends[1],
        )

    def switch(self, point: Bifurcation, *, shape: Numbers | None = None) -> "Branch":
        """The branch that is born at a point: equilibria, or from a Hopf or flip point, cycles.

        Where several patterns are born together, `shape` (species, patch) chooses one. The default
        is `point.shape`: on a ring a travelling wave, or a pattern with a crest in the first patch.
        """
        self._require_own(point)
        if point.kind in ("fold", "neimark_sacker") or (point.kind == "hopf" and point.period):
            raise ValueError(
                f"no other branch of equilibria or cycles leaves this {point.kind} point; choose a "
                'point of kind "branch" or "flip", or a "hopf" point of equilibria.'
            )
        pattern = None if shape is None else np.asarray(shape)
        if pattern is not None and pattern.shape != point.state.shape:
            raise ValueError(
                f"shape must be {point.state.shape}, species by patch; got {pattern.shape}."
            )
        found = continued(branch_equations, *first_points(point._event, pattern), point._event)
        return branch_of(found, point._event, self.points)

    def follow(self, point: Bifurcation, parameter: str, limits: Numbers) -> Curve:
        """The curve on which a point lies when a second parameter may change too."""
        self._require_own(point)
        if parameter == self.parameter or (point.kind == "hopf" and point.period):
            raise ValueError(
                f"follow needs a parameter other than {self.parameter!r}, and a Hopf point as "
                "found on the branch of equilibria."
            )
        one = self._details.unknowns.continuation
        value, ordered = checked_range(one.system, checked_name(one.system, parameter), limits)
        both = one._replace(names=(*one.names, parameter), limits=np.vstack([one.limits, ordered]))
        return curve_through(point, both, value)

    def _require_own(self, point: Bifurcation) -> None:
        if not any(point is own for own in self.points):
            raise ValueError(f"point must be one of this branch's points, got {point!r}.")


def branch_of(
    found: Continued, origin: Event | None = None, parent_points: tuple[Bifurcation, ...] = ()
) -> Branch:
    """A branch from its solutions. One born at an `origin` does not repeat the points that it ends at."""
    solutions = found.solutions
    own = list(solutions)
    if origin is not None:
        # The point of birth solves the old branch's equations; it takes its stabler neighbour's form.
        row = solutions.index(origin.solution)
        beside = (solutions[row + 1], solutions[abs(row - 1)])
        own[row] = min(beside, key=lambda p: p.growth_of(p.telling_eigenvalues).max())
    unknowns = own[0].unknowns
    events = [e for e in found.events if e is not origin and not _rejoins(e, parent_points)]
    leading = _leading_by_row(own, [e for e in found.events if e is not origin])
    paths = [
        p.unknowns.densities(p.linearised.path.reshape(-1, p.unknowns.entries)) for p in solutions
    ]
    orbits = [p.orbit for p in solutions]
    return Branch(
        unknowns.continuation.names[0],
        np.array([orbit.values[0] for orbit in orbits]),
        np.array([orbit.states[0] for orbit in orbits]),
        np.array([path.min(0) for path in paths]),
        np.array([path.max(0) for path in paths]),
        np.array([p.orbit.period for p in own], float) if unknowns.cyclic else None,
        np.array([p.eigenvalues for p in own]),
        np.array([verdict_in_full(one, unknowns.multipliers) == Verdict.STABLE for one in leading]),
        np.array([p.feasible for p in solutions]),
        tuple(point_of(event) for event in events),
        found.ends,
        unknowns.system.species,
        found.status,
        _Details(unknowns, leading, [solutions.index(event.solution) for event in events]),
    )


def _rejoins(event: Event, parent_points: tuple[Bifurcation, ...]) -> bool:
    """Whether a branch of cycles ends here, at a point that its parent lists."""
    unknowns, value = event.solution.unknowns, event.solution.orbit.values[0]
    close = 1e-5 * unknowns.continuation.widths[0]
    listed = any(abs(point.parameter - value) < close for point in parent_points)
    return unknowns.cyclic and event.unstable_side == 0 and listed


def _leading_by_row(solutions: list[Solution], events: list[Event]) -> list[Leading]:
    """Each row's fastest eigenvalues, without those that are neutral only because of an event there."""
    event_at = {event.solution: event for event in events}
    leading = []
    for row, point in enumerate(solutions):
        event, multipliers = event_at.get(point), point.unknowns.multipliers
        if event is not None and event.unstable_side == 0:
            # Where eigenvalues only touch the edge, both sides are alike.
            point, event = solutions[row - 1 if row else 1], None
        values = point.telling_eigenvalues
        if event is not None:
            nearness = np.argsort(np.argsort(abs(point.growth_of(values)), 1), 1)
            crossing = nearness < np.bincount(event.modes, minlength=len(values))[:, None]
            values = put_last(values, crossing, multipliers)
        leading.append(leading_of(values, multipliers, point.noise))
    return leading
