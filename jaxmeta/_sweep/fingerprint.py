"""A model's rates at a few fixed states, which unlike a hash are the same under any version.

Stores hold these numbers, so the states, times and order here must never change.
"""

from typing import cast

import numpy as np

from .._analysis.equilibria.equations import rates
from .._model.model import Model
from .members import Members
from .program import Program

# The densities' size, and the time, of each trial.
_TRIALS = ((0.5, 0), (5.0, 1), (500.0, 17))
_GOLDEN = (5**0.5 - 1) / 2
_PATCHES_KEPT = 4


def fingerprint(program: Program) -> list[str]:
    """The rates in a few patches, for the first, middle and last member; none if a model has none.

    They are text, because JSON has no NaN.
    """
    _, model, members, _ = program.arguments
    species, patches = len(model.species), model.patches
    uneven = 0.2 + np.arange(1, species * patches + 1).reshape(species, patches) * _GOLDEN % 1
    kept = np.unique(np.linspace(0, patches - 1, _PATCHES_KEPT).astype(int))
    changes = [not column.argument and column.name != "patches" for column in members.columns]
    own = Members(tuple(c for c, used in zip(members.columns, changes, strict=True) if used))
    numbers = np.array([0, own.count // 2, own.count - 1])
    found = []
    for i, (size, time) in enumerate(_TRIALS):
        swept = [values[i] for values in own.take(numbers)]
        member = cast(Model, own.apply(lambda changed: changed, model, swept))
        try:
            values = np.asarray(rates(member, size * uneven, time))
        except (ValueError, RuntimeError):
            # The model depends on its past, or its own checks refuse these states.
            return []
        found += [repr(value) for value in values[:, kept].ravel().tolist()]
    return found


def other_equations(stored: list[str], program: Program) -> bool:
    """Whether the model's rates differ from the stored ones by more than rounding."""
    there, here = np.array(stored, float), np.array(fingerprint(program), float)
    if not there.size or there.shape != here.shape:
        return False
    # A rate is a sum of terms that may cancel, so rounding is relative to the largest of its trial.
    there, here = (values.reshape(len(_TRIALS), -1) for values in (there, here))
    finite = np.isfinite(there) & np.isfinite(here)
    size = np.max(abs(there), 1, keepdims=True, initial=0, where=finite)
    rounding = np.finfo(program.arguments[1].dtype).eps ** 0.5
    return not np.isclose(there, here, 0, rounding * size)[finite].all()
