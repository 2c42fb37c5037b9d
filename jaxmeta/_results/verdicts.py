"""The named outcomes of analyses. Their numbers are stored in users' files: never renumber."""

import enum


class Verdict(enum.IntEnum):
    """Whether an equilibrium or cycle is stable, and if not, why."""

    FAILED = -1
    STABLE = 0
    #: Small departures neither grow nor decay, as in the Lotka-Volterra model.
    NEUTRAL = 1
    #: Unstable even without differences between patches.
    UNSTABLE_ALONE = 2
    #: Dispersal makes a fixed pattern grow.
    STATIONARY = 3
    #: Dispersal makes an oscillating pattern grow.
    OSCILLATORY = 4
    #: Dispersal makes a pattern grow that changes sign each generation.
    FLIP = 5
    #: Unstable, and there is no isolated equilibrium to compare with.
    UNSTABLE = 6


class Motion(enum.IntEnum):
    """The kinds of attractor."""

    FAILED = -1
    #: No species is left.
    EXTINCT = 0
    FIXED = 1
    PERIODIC = 2
    QUASIPERIODIC = 3
    CHAOTIC = 4
    DIVERGED = 5
    #: Still closing in on something, or on a cycle longer than `longest`; run for longer.
    UNSETTLED = 6
