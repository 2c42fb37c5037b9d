"""What the catalogue's functions take and return."""

from collections.abc import Sequence
from typing import TypeAlias

from .._model.parameters import PerPatch
from .._types import Numbers, Scalar

ParameterValue: TypeAlias = Numbers | PerPatch
PerSpecies: TypeAlias = Sequence[Scalar | float]
# The rate of switching from one state of behaviour to another.
Transitions: TypeAlias = dict[tuple[str, str], Scalar]
