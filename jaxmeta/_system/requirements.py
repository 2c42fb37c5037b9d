"""What analyses require of a system, and the messages for one that falls short."""

from .._space.continuum import Continuum
from .._types import Checked
from .base import System

# The dense Jacobian of this many states takes 0.5 GB and some minutes.
MOST_STATES = 8000


def require_memoryless(system: System, analysis: str) -> None:
    """Refuse a model whose future does not follow from its present densities."""
    if system.has_memory:
        raise ValueError(
            f"an AgeOfInfection model depends on its past, so {analysis} does not apply; use "
            "simulate, spread_speed or reproduction_number."
        )


def require_steady(system: System, analysis: str) -> None:
    """Refuse to look for the equilibria of a forced model."""
    require_memoryless(system, analysis)
    if system.is_forced:
        raise ValueError(
            f"{analysis} needs equations that do not depend on time, but one of the model's "
            "functions takes t, or it has pulses. Simulate it, or use floquet with the forcing's period."
        )


def require_modes(system: System, analysis: str, instead: str) -> None:
    """Refuse an analysis that has no meaning without a flat state."""
    if reason := system.why_no_modes:
        raise ValueError(
            f"{analysis} needs a flat state with shared modes, but {reason}. {instead}"
        )


def require_dense(system: System, analysis: str, reason: str) -> None:
    """Refuse a full Jacobian that is too large, or whose size varies."""
    if system.patches_in_use is not None:
        raise ValueError(
            f'{analysis} cannot sweep "patches" here, because {reason}; loop over counts.'
        )
    if (states := len(system.species) * system.patches) > MOST_STATES:
        raise ValueError(
            f"{analysis} needs the full Jacobian, because {reason}, but {states} states exceed the "
            f"limit of {MOST_STATES}. Use lyapunov or simulate, which do not form it."
        )


def flat_only(x: Checked, analysis: str) -> Checked:
    """Refuse a state that is given patch by patch."""
    if x.ndim > 1:
        raise ValueError(
            f"{analysis} follows a flat state; give one density a species, not shape {x.shape}."
        )
    return x


def continua_of(system: System, analysis: str) -> list[Continuum]:
    """The system's spaces, which must be lines or planes."""
    spaces = [space for space in system.spaces if isinstance(space, Continuum)]
    if len(spaces) < len(system.spaces):
        raise ValueError(
            f"{analysis} needs a kernel, but the space is {system.model.space!r}. Use "
            "model.with_space(jm.line(length, points, kernel)), or jm.plane."
        )
    return spaces


def without_edges(system: System, analysis: str) -> System:
    """The system on an endless line or plane."""
    endless = system.with_spaces([space._endless() for space in continua_of(system, analysis)])
    require_modes(endless, analysis, "Simulate the model instead.")
    return endless
