"""Bifurcation points, as users see them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from .._results.codes import in_words
from .._results.result import Declared
from .._results.status import Status
from .._types import Numbers
from .arrays import Densities, Pattern
from .criticality import criticality
from .datasets import Kind, column, dataset_of
from .events import Event
from .switching import critical_vector

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A point at which stability changes, or branches meet.

    Attributes:
        kind: "fold", "branch", "hopf", "flip" or "neimark_sacker". On a curve it names both of
            the things that happen there, such as "zero_hopf".
        parameter: The parameter's value; on a curve, both values.
        state: (species, patch): the equilibrium, or a point of the cycle.
        period: The cycle's period; None for an equilibrium.
        frequency: The angular frequency of the eigenvalue that crosses; of a multiplier, its angle.
        mode: The spatial mode that it belongs to, if the state is flat; otherwise None.
        multiplicity: How many eigenvalues, or complex pairs, cross together.
        feasible: Whether no density is negative, and no movement rate beyond its limits.
        status: Always 0, since only points that were located are listed.
    """

    kind: str
    parameter: float | tuple[float, ...]
    state: Densities = dataclasses.field(repr=False)
    period: float | None
    frequency: float
    mode: int | None
    multiplicity: int
    feasible: bool
    _event: Event = dataclasses.field(repr=False)
    status: ClassVar[int] = Status.SUCCESS

    @functools.cached_property
    def criticality(self) -> str | None:
        """One of "supercritical", "subcritical", "transcritical" and "degenerate".

        It is None for a fold, a torus that is born from a cycle, and a point on a curve.
        """
        return None if isinstance(self.parameter, tuple) else criticality(self._event)

    @property
    def shape(self) -> Pattern:
        """The departure that stops decaying, (species, patch); complex if it oscillates."""
        vector = critical_vector(self._event)
        return vector if self.kind in ("hopf", "neimark_sacker") else vector.real

    @property
    def kind_name(self) -> str:
        """The kind as a word, which `kind` is too."""
        return self.kind

    @property
    def status_name(self) -> str:
        """The status as a word."""
        return str(in_words(self.status, Status))

    def to_xarray(self) -> "xr.Dataset":
        """The point as a dataset. A `mode` of None becomes -1."""
        continuation = self._event.solution.unknowns.continuation
        values = np.atleast_1d(self.parameter)
        columns = {
            "kind": column(Kind[self.kind.upper()], codes=Kind),
            "values": column(values, "parameter"),
            "state": column(self.state, "species", "patch"),
            "period": column(self.period),
            "frequency": column(self.frequency),
            "mode": column(-1 if self.mode is None else self.mode),
            "multiplicity": column(self.multiplicity),
            "feasible": column(self.feasible),
        }
        labels = {"species": continuation.system.species, "parameter": continuation.names}
        by_name = dict(zip(continuation.names, values, strict=True))
        return dataset_of(self.status, columns, labels, by_name)


def point_of(event: Event) -> Bifurcation:
    """An event, described."""
    unknowns = event.solution.unknowns
    states, period, values = event.solution.orbit
    is_multiplier = unknowns.multipliers and event.kind != "hopf"
    angle = np.angle(event.eigenvalue) if is_multiplier else event.eigenvalue.imag
    return Bifurcation(
        event.kind,
        float(values[0]) if len(values) == 1 else tuple(values.tolist()),
        states[0],
        float(period) or None,
        abs(float(angle)) if event.oscillates or event.kind == "flip" else 0.0,
        min(event.modes) if unknowns.flat else None,
        max(1, len(event.modes) // (1 + event.oscillates)),
        event.solution.feasible,
        event,
    )


def marks(
    points: Sequence[Bifurcation], rows: Sequence[int], count: int
) -> dict[str, tuple[Numbers | None, Declared]]:
    """The variables that mark bifurcation points at their rows of a dataset."""
    kinds, modes = np.full(count, Kind.NONE), np.full(count, -1)
    for row, point in zip(rows, points, strict=True):
        kinds[row], modes[row] = Kind[point.kind.upper()], -1 if point.mode is None else point.mode
    return {
        "bifurcation": column(kinds, "point", codes=Kind),
        "bifurcation_mode": column(modes, "point"),
    }
