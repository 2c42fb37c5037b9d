"""Names for the NumPy arrays that continuation passes around, with their axes."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

Reals: TypeAlias = Float[np.ndarray, " entry"]
RealMatrix: TypeAlias = Float[np.ndarray, "row column"]
Densities: TypeAlias = Float[np.ndarray, "species patch"]
# A departure from a state; complex if it oscillates.
Pattern: TypeAlias = Inexact[np.ndarray, "species patch"]
SpeciesScales: TypeAlias = Float[np.ndarray, " species"]
ParameterValues: TypeAlias = Float[np.ndarray, " parameter"]
Eigenvalues: TypeAlias = Complex[np.ndarray, "mode root"]

# A row for each point of a branch or a curve, or for each equilibrium of a search.
RealByRow: TypeAlias = Float[np.ndarray, " row"]
FlagByRow: TypeAlias = Bool[np.ndarray, " row"]
IntByRow: TypeAlias = Int[np.ndarray, " row"]
DensitiesByRow: TypeAlias = Float[np.ndarray, "row species patch"]


def first_alike(rows: RealMatrix, tolerance: float) -> IntByRow:
    """For each row, the index of the first that equals it."""
    first = np.arange(len(rows))
    for i in range(len(rows)):
        if first[i] == i:
            first[i:][(abs(rows[i:] - rows[i]).max(1) <= tolerance) & (first[i:] >= i)] = i
    return first


def null_vectors(
    matrix: Inexact[np.ndarray, "row column"], count: int = 1
) -> Inexact[np.ndarray, "count column"]:
    """The orthonormal vectors that a matrix shrinks most."""
    if not matrix.size:
        return np.eye(matrix.shape[1])[-count:]
    return np.linalg.svd(matrix)[2][-count:].conj()
