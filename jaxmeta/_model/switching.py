"""The quasi-steady state of fast switching between behavioural states, in one patch."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._numerics.eigen import eigenvalues
from .._numerics.linear import identity_like, solve
from .._numerics.newton import Residual, differentiable_root, value_and_jacobian
from .._results.messages import one_of
from .movement import is_zero
from .rules import Parameters, Rule, state_type


class Switching(eqx.Module):
    """The unknowns are shares of a species, so that its absence is no problem.

    Each species' first state holds what the others leave.
    """

    rule: Rule
    names: tuple[str, ...] = eqx.field(static=True)
    owners: tuple[int, ...] = eqx.field(static=True)

    def change(self, x: Sequence[Any], held: Sequence[Any], p: Parameters, t: Any) -> list[Any]:
        """What switching at the rates set by densities `x` does to the amounts `held`."""
        rates = self.rule.call(state_type(self.names)(*x), p, t=t)
        if not isinstance(rates, Mapping) or not all(
            isinstance(k, tuple) and len(k) == 2 for k in rates
        ):
            raise TypeError(
                f"{self.rule.name} must return a dict of rates by (from, to), got {rates!r}."
            )
        change: list[Any] = [0.0] * len(x)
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

    def _spread(self, free: Array) -> list[Any]:
        shares: list[Any] = [1.0] * len(self.names)
        for i, share in zip(self._free, free, strict=True):
            shares[i] = share
            shares[self.owners.index(self.owners[i])] -= share
        return shares

    def among(self, shares: Sequence[Any], totals: Sequence[Any]) -> Any:
        """Each state's density."""
        pairs = zip(shares, self.owners, strict=True)
        return state_type(self.names)(*(share * totals[owner] for share, owner in pairs))

    def _rates(self, totals: Sequence[Any], p: Parameters, t: Any) -> Residual:
        def rates(free: Array) -> Array:
            shares = self._spread(free)
            change = self.change(self.among(shares, totals), shares, p, t)
            return jnp.stack([jnp.asarray(change[i], free.dtype) for i in self._free])

        return rates

    def _search(self, rates: Residual, start: Array) -> tuple[Array, Array]:
        """Implicit steps of growing length follow the fast system at first, and end as Newton's."""
        eps = jnp.finfo(start.dtype).eps

        def step(s: Any) -> Any:
            free, damping, _, tries = s
            value, jacobian = value_and_jacobian(rates, free)
            pace = abs(jacobian).max() + jnp.finfo(start.dtype).tiny / eps**4
            move = solve(damping * pace * identity_like(jacobian) - jacobian, value)
            old, new = (jnp.asarray(self._spread(v), free.dtype) for v in (free, free + move))
            # No share loses more than nine tenths of itself in a step.
            loss = ((old - new) / (old + eps)).max()
            settled = (abs(move).max() < eps**0.7) & (damping < 1e-5)
            return free + move * (0.9 / jnp.maximum(loss, 0.9)), damping / 16, settled, tries + 1

        first = (start, jnp.ones((), start.dtype), jnp.array(False), 0)
        free, _, settled, _ = lax.while_loop(lambda s: ~s[2] & (s[3] < 60), step, first)
        return jnp.where(settled, free, jnp.nan), settled

    @eqx.filter_jit
    def _root(self, totals: list[Array], params: Any, t: Array) -> Array:
        even = [1 / self.owners.count(self.owners[i]) for i in self._free]
        rates = self._rates(totals, Parameters(params), t)
        return differentiable_root(rates, jnp.asarray(even, t.dtype), self._search)[0]

    def shares(self, totals: Sequence[Any], p: Parameters, t: Any) -> list[Any]:
        """The quasi-steady shares; NaN if none is found."""
        t = jnp.asarray(t if self.rule.timed else 0, jnp.result_type(*totals))
        return self._spread(self._root([jnp.asarray(v) for v in totals], p._values, t))

    def densities(self, totals: Sequence[Any], p: Parameters, t: Any) -> Any:
        """Each state's density at the quasi-steady shares."""
        return self.among(self.shares(totals, p, t), totals)

    def growth(self, totals: Sequence[Any], p: Parameters, t: Any) -> tuple[Array, Array]:
        """The growth of the slowest departure from the shares, and the rate to judge it by."""
        shares = self.shares(totals, p, t)
        free = jnp.stack([shares[i] for i in self._free])
        jacobian = value_and_jacobian(self._rates(totals, p, t), free)[1]
        pace = abs(jacobian).max()
        return eigenvalues(jacobian)[0].max(), jnp.where(pace > 0, pace, 1)

    def by_species(self, values: Sequence[Any]) -> list[Any]:
        """Sums over each species' states, keeping written zeros."""
        pairs = [(o, v) for o, v in zip(self.owners, values, strict=True) if not is_zero(v)]
        return [
            sum((v for o, v in pairs if o == owner), 0.0) for owner in range(self.owners[-1] + 1)
        ]
