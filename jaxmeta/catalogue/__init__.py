"""The papers' models, built from jaxmeta's public parts.

Each function returns a `Model`, or a `Behaviour` that gives two. It takes a space and any parameters
to change: `disperser_pool(jm.chain(8), T_h=0.18)`. The model knows its own equilibrium, so
`stability` needs no guess.
"""

from ._behaviour import kleptoparasitism, searching_handling, two_consumers
from ._communities import (
    competition,
    competition_double_jump,
    levin_segel,
    levin_segel_double_jump,
    mutualism,
)
from ._continuous import aggregating_kernel, aggregating_rate, peach_brown_rot
from ._maps import age_structured, hierarchical_ricker, sigmoid_dispersal
from ._predation import disperser_pool, lotka_volterra, rosenzweig_macarthur

__all__ = [
    "age_structured",
    "aggregating_kernel",
    "aggregating_rate",
    "competition",
    "competition_double_jump",
    "disperser_pool",
    "hierarchical_ricker",
    "kleptoparasitism",
    "levin_segel",
    "levin_segel_double_jump",
    "lotka_volterra",
    "mutualism",
    "peach_brown_rot",
    "rosenzweig_macarthur",
    "searching_handling",
    "sigmoid_dispersal",
    "two_consumers",
]
