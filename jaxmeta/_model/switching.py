"""The quasi-steady state of fast switching between behavioural states, in one patch."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.eigen import eigenvalues
from .._numerics.linear import identity_like, solve
from .._numerics.newton import Residual, differentiable_root, value_and_jacobian
from .._results.messages import one_of
from .._types import Count, Flag, Scalar, Time, Vector
from .densities import PerSpecies, Value, is_zero
from .parameters import Parameters
from .rules import Rule


class _Relaxation(NamedTuple):
    free: Vector
    # One over the length of the next implicit step, in units of the fastest rate.
    damping: Scalar
    settled: Flag
    steps: Count


class Switching(eqx.Module):
    """The unknowns are shares of a species, so that its absence is no problem.

    Each species' first state holds what the others leave.
    """

    rule: Rule
    names: tuple[str, ...] = eqx.field(static=True)
    owners: tuple[int, ...] = eqx.field(static=True)

    def change(self, x: PerSpecies, held: PerSpecies, p: Parameters, t: Time) -> list[Value]:
        """What switching at the rates set by densities `x` does to the amounts `held`."""
        rates = self.rule.call(x, p, t)
        if not isinstance(rates, Mapping) or not all(
            isinstance(k, tuple) and len(k) == 2 for k in rates
        ):
            raise TypeError(
                f"{self.rule.name} must return a dict of rates by (from, to), got {rates!r}."
            )
        change: list[Value] = [0.0] * len(x)
        for pair, rate in rates.items():
            for name in pair:
                one_of("state in switching", name, self.names)
            source, target = map(self.names.index, pair)
            if self.owners[source] != self.owners[target]:
                raise ValueError(
                    f"switching: {pair} are of two species; put such a gain in growth."
                )
            change[source] -= rate * held[source]
            change[target] += rate * held[source]
        return change

    @property
    def _free(self) -> list[int]:
        return [i for i, owner in enumerate(self.owners) if self.owners.index(owner) < i]

    def _all_shares(self, free: Array) -> list[Value]:
        shares: list[Value] = [1.0] * len(self.names)
        for i, share in zip(self._free, free, strict=True):
            shares[i] = share
            shares[self.owners.index(self.owners[i])] -= share
        return shares

    def among(self, shares: PerSpecies, totals: PerSpecies) -> list[Value]:
        """Each state's density."""
        pairs = zip(shares, self.owners, strict=True)
        return [share * totals[owner] for share, owner in pairs]

    def _rates(self, totals: PerSpecies, p: Parameters, t: Time) -> Residual:
        def rates(free: Array) -> Array:
            shares = self._all_shares(free)
            change = self.change(self.among(shares, totals), shares, p, t)
            return jnp.stack([jnp.asarray(change[i], free.dtype) for i in self._free])

        return rates

    def _search(self, rates: Residual, start: Array) -> tuple[Array, Array]:
        """Pseudo-transient continuation (Kelley & Keyes 1998).

        Implicit Euler steps of growing length follow the fast system at first, and end as Newton's.
        """
        eps = jnp.finfo(start.dtype).eps

        def step(s: _Relaxation) -> _Relaxation:
            value, jacobian = value_and_jacobian(rates, s.free)
            fastest = abs(jacobian).max() + jnp.finfo(start.dtype).tiny / eps**4
            move = solve(s.damping * fastest * identity_like(jacobian) - jacobian, value)
            old, new = (
                jnp.asarray(self._all_shares(v), start.dtype) for v in (s.free, s.free + move)
            )
            # No share loses more than nine tenths of itself in a step.
            loss = ((old - new) / (old + eps)).max()
            settled = (abs(move).max() < eps**0.7) & (s.damping < 1e-5)
            free = s.free + move * (0.9 / jnp.maximum(loss, 0.9))
            return _Relaxation(free, s.damping / 16, settled, s.steps + 1)

        first = _Relaxation(start, jnp.ones((), start.dtype), jnp.array(False), jnp.int32(0))
        last = lax.while_loop(lambda s: ~s.settled & (s.steps < 60), step, first)
        return jnp.where(last.settled, last.free, jnp.nan), last.settled

    @eqx.filter_jit
    def _root(self, totals: list[Scalar], params: Mapping[str, Array], t: Scalar) -> Vector:
        even = [1 / self.owners.count(self.owners[i]) for i in self._free]
        rates = self._rates(totals, Parameters(params, t.dtype), t)
        return differentiable_root(rates, jnp.asarray(even, t.dtype), self._search)[0]

    def shares(self, totals: PerSpecies, p: Parameters, t: Time) -> list[Value]:
        """The quasi-steady shares; NaN if none is found."""
        t = jnp.asarray(t if self.rule.timed else 0, p._dtype)
        return self._all_shares(self._root([jnp.asarray(v) for v in totals], p._values, t))

    def densities(self, totals: PerSpecies, p: Parameters, t: Time) -> list[Value]:
        """Each state's density at the quasi-steady shares."""
        return self.among(self.shares(totals, p, t), totals)

    def growth(self, totals: PerSpecies, p: Parameters, t: Time) -> tuple[Array, Array]:
        """The growth of the slowest departure from the shares, and the rate to judge it by."""
        shares = self.shares(totals, p, t)
        free = jnp.stack([shares[i] for i in self._free])
        jacobian = value_and_jacobian(self._rates(totals, p, t), free)[1]
        fastest = abs(jacobian).max()
        return eigenvalues(jacobian)[0].max(), jnp.where(fastest > 0, fastest, 1)

    def by_species(self, values: PerSpecies) -> list[Value]:
        """Sums over each species' states, keeping written zeros."""
        pairs = [(o, v) for o, v in zip(self.owners, values, strict=True) if not is_zero(v)]
        return [
            sum((v for o, v in pairs if o == owner), 0.0) for owner in range(self.owners[-1] + 1)
        ]
