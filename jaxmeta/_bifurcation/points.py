"""Bifurcation points, as users see them."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .events import Event
from .switching import critical_vector, criticality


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
    """

    kind: str
    parameter: Any
    state: np.ndarray = dataclasses.field(repr=False)
    period: float | None
    frequency: float
    mode: int | None
    multiplicity: int
    feasible: bool
    _event: Event = dataclasses.field(repr=False)

    @functools.cached_property
    def criticality(self) -> str | None:
        """One of "supercritical", "subcritical", "transcritical" and "degenerate".

        It is None for a fold, a torus that is born from a cycle, and a point on a curve.
        """
        return None if np.ndim(self.parameter) else criticality(self._event)

    @property
    def shape(self) -> np.ndarray:
        """The departure that stops decaying, (species, patch); complex if it oscillates."""
        vector = critical_vector(self._event)
        return vector if self.kind in ("hopf", "neimark_sacker") else vector.real


def point_of(event: Event, kind: str | None = None) -> Bifurcation:
    """An event, described."""
    local, problem, turning = (
        event.local,
        event.local.problem,
        event.kind in ("hopf", "neimark_sacker"),
    )
    states, period, values = local.orbit
    angle = np.angle(event.value) if local.multiplies and event.kind != "hopf" else event.value.imag
    return Bifurcation(
        kind or event.kind,
        float(values[0]) if len(values) == 1 else tuple(values.tolist()),
        states[0],
        float(period or problem.segments) if period or problem.segments > 1 else None,
        abs(float(angle)) if turning or event.kind == "flip" else 0.0,
        min(event.modes) if problem.flat else None,
        max(1, len(event.modes) // (1 + turning)),
        local.feasible,
        event,
    )
