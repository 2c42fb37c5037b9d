"""Pictures of results. Each function takes matplotlib axes as `ax`, or makes them, and returns them.

Where a function takes a result, one member of a sweep will do: `dataset.sel(k=4.0)`.
"""

from ._bifurcations import bifurcation_curves, bifurcation_diagram
from ._chaos import attractor_map, exponent_map, master_stability, orbit_diagram
from ._fits import fit_curves, fit_quantiles, fit_tails
from ._modes import dispersion_relation, growth_by_mode
from ._runs import above_equilibrium, phase_portrait, snapshot, space_time, time_series
from ._sweeps import stability_map, sweep_map

__all__ = [
    "above_equilibrium",
    "attractor_map",
    "bifurcation_curves",
    "bifurcation_diagram",
    "dispersion_relation",
    "exponent_map",
    "fit_curves",
    "fit_quantiles",
    "fit_tails",
    "growth_by_mode",
    "master_stability",
    "orbit_diagram",
    "phase_portrait",
    "snapshot",
    "space_time",
    "stability_map",
    "sweep_map",
    "time_series",
]
