"""The dispersion relation: growth by wavenumber on a line or plane without edges."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compiler.calls import compiled
from ..._model.model import Model, Start
from ..._modules import replaced
from ..._numerics.eigen import entry_at
from ..._results import checks
from ..._results.codes import first_failure, in_words, passed_on
from ..._results.result import Labels, Result, auxiliary, blanked, reported, variable
from ..._results.status import Status
from ..._results.verdicts import Verdict
from ..._system.base import System
from ..._system.choice import system_of
from ..._system.requirements import flat_only, require_steady, without_edges
from ..._system.starts import either, start_of
from ..._types import Numbers
from ..equilibria.classifier import classify
from ..equilibria.equilibrium import find_equilibrium
from ..equilibria.spectrum import Spectrum, leading, spectrum

_MOST_BANDS = 8


class Dispersion(Result):
    """How a wave exp(i k x) grows near a flat equilibrium.

    Attributes:
        equilibrium: (species,).
        growth: (wavenumber,) the largest real part for a flow; the log of the largest modulus for a map.
        eigenvalues: (wavenumber, root), the fastest first. Biased jumps make them complex.
        bands: (band, 2) the first eight ranges of wavenumbers that grow. Ends between the given
            wavenumbers are located to rounding. Under `jit` or a sweep, NaN fills up eight rows.
        leading_growth: The largest growth, the flat mode's included.
        leading_wavenumber: The wavenumber that has it.
        frequency, stable, dispersal_driven, verdict: As for `Stability`, over these wavenumbers.
        wavenumbers: Those asked for.
    """

    equilibrium: Array = variable("species")
    growth: Array = variable("wavenumber")
    eigenvalues: Array = variable("wavenumber", "root")
    bands: Array = variable("band", "end")
    leading_growth: Array = variable()
    leading_wavenumber: Array = variable()
    frequency: Array = variable()
    stable: Array = variable()
    dispersal_driven: Array = variable()
    verdict: Array = variable(codes=Verdict)
    wavenumbers: Any = auxiliary()
    species: tuple[str, ...] = auxiliary(static=True)
    _rows = "wavenumber"

    @property
    def verdict_name(self) -> str | np.ndarray:
        """The verdict as a word, such as "stable"."""
        return in_words(self.verdict, Verdict)

    def _coordinates(self) -> dict[str, Labels]:
        return {"species": self.species, "wavenumber": self.wavenumbers}


def dispersion(
    model: Model,
    guess: Start | None = None,
    wavenumbers: Numbers | None = None,
    *,
    x0: Start | None = None,
) -> Dispersion:
    """Growth by wavenumber, from the kernel's own Fourier transform; edges and grid play no part.

    Args:
        model: A model on a `line` or `plane`. In the plane, waves run along x.
        guess: As for `stability`.
        wavenumbers: In radians a unit of length; by default 201, up to the grid's highest.
        x0: Another name for `guess`.
    """
    system = system_of(model)
    require_steady(system, "dispersion")
    system = without_edges(system, "dispersion")
    guess = flat_only(start_of(system, either(x0, guess), name="guess"), "dispersion")
    if wavenumbers is None:
        wavenumbers = np.linspace(0, np.pi, 201) / system.spaces[0]._cell[-1]  # type: ignore[attr-defined]
    wavenumbers = checks.floats("wavenumbers", wavenumbers)
    if wavenumbers.ndim > 1 or wavenumbers.size == 0:
        raise ValueError(f"wavenumbers must be a list of numbers, got shape {wavenumbers.shape}.")
    wavenumbers = wavenumbers.reshape(-1)
    found = replaced(
        _dispersion(system, guess, wavenumbers.astype(system.dtype)), wavenumbers=wavenumbers
    )
    if not checks.traced(found.bands):
        bands = np.asarray(found.bands)
        found = replaced(found, bands=jnp.asarray(bands[~np.isnan(bands[:, 0])]))
    return reported(found, "dispersion")


@compiled
def _dispersion(system: System, guess: Array, wavenumbers: Array) -> Dispersion:
    x, status = find_equilibrium(system, guess)

    def at(k: Array, system: System = system, x: Array = x) -> Spectrum:
        matrices = system.pattern_matrices(0.0, x, lambda space: space._wave_factor(k))
        return spectrum(matrices, system.is_map)

    every = jnp.concatenate([jnp.zeros(1, x.dtype), wavenumbers])
    found = at(every)
    fastest = leading(found, jnp.int32(0), system.is_map)
    status = first_failure(
        passed_on(status),
        passed_on(system.rate_status(0.0, x)),
        (jnp.isnan(fastest.growth).any(), Status.NOT_FINITE),
    )
    grows, failed = fastest.growth > fastest.margin, status != 0
    judged = classify(fastest, system.is_map, failed=failed, unstable_alone=grows[0])._asdict()
    return Dispersion(
        status=status,
        equilibrium=blanked(failed, x),
        growth=blanked(failed, fastest.growth[1:]),
        eigenvalues=blanked(failed, lax.complex(found.real, found.imaginary).T[1:]),
        bands=blanked(failed, _bands(at, lax.stop_gradient((system, x)), wavenumbers, grows[1:])),
        leading_wavenumber=blanked(failed, entry_at(every, judged.pop("leading_mode"))),
        wavenumbers=None,
        species=system.species,
        **judged,
    )


def _bands(at: Any, fixed: Any, wavenumbers: Array, grows: Array) -> Array:
    order = jnp.argsort(wavenumbers)
    padded, inside = jnp.pad(wavenumbers[order], 1, "edge"), jnp.pad(grows[order], 1)
    (place,) = jnp.nonzero(inside[1:] != inside[:-1], size=2 * _MOST_BANDS, fill_value=-1)
    low, high = lax.stop_gradient((padded[place], padded[place + 1]))
    rising, between = jnp.arange(len(place)) % 2 == 0, (place >= 0) & (low < high)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = (at(middle, *fixed).growth[0] > 0) == rising
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    k = lax.fori_loop(0, 50, halve, (low, high))[1]
    # This Newton step is nil, but it carries the derivative.
    nudge = jnp.finfo(k.dtype).eps ** (1 / 3) * (abs(k) + abs(high - low))
    here, left, right = at(jnp.concatenate([k, k - nudge, k + nudge])).growth[0].reshape(3, -1)
    slope = lax.stop_gradient((right - left) / (2 * nudge))
    between &= jnp.isfinite(here) & (abs(slope) > 0)
    here = jnp.where(between, here, 0)
    k -= (here - lax.stop_gradient(here)) / jnp.where(between, slope, 1)
    return blanked(place < 0, k).reshape(-1, 2)
