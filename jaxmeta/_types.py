"""Names for the kinds of array that the package passes around, with their axes.

An axis written `*name` stands for any number of axes. The leading space in a single axis's name
keeps linters from reading it as a type.
"""

import os
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np
import numpy.typing as npt
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

# What users may give. These are checked, and become arrays, where they enter the package.
Number: TypeAlias = float | np.number | np.ndarray | Array
Numbers: TypeAlias = npt.ArrayLike | Array | Sequence["Numbers"]
FilePath: TypeAlias = str | os.PathLike[str]
DType: TypeAlias = jax.typing.DTypeLike

# A checked argument: NumPy's if it is concrete, so that it stays so under `jit`; JAX's if traced.
Checked: TypeAlias = np.ndarray | Array

Scalar: TypeAlias = Float[Array, ""]
Time: TypeAlias = Scalar | float
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
# The number of a `Status`, `Verdict` or `Motion`.
Code: TypeAlias = Int[Array, ""]

Vector: TypeAlias = Inexact[Array, " entry"]
Matrix: TypeAlias = Inexact[Array, "row column"]
# Batch axes come last, so that they fill the processor's vector lanes.
Matrices: TypeAlias = Inexact[Array, "row column *batch"]

BySpecies: TypeAlias = Float[Array, " species"]
ByPatch: TypeAlias = Float[Array, " patch"]
ByMode: TypeAlias = Inexact[Array, " mode"]
ByTime: TypeAlias = Float[Array, " time"]
# Every density of the whole system.
State: TypeAlias = Float[Array, "species patch"]
# (species,) where all patches are alike, and otherwise a `State`.
FlatOrFull: TypeAlias = Float[Array, "species ..."]
ModeMatrices: TypeAlias = Inexact[Array, "species species mode"]
