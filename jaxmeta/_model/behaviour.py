"""Behaviour that is fast beside birth, death and migration (Huang 2003, chapter 4)."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import checks
from .._numerics.eigen import eigenvalues
from .._numerics.linear import solve
from .._numerics.messages import one_of
from .._numerics.newton import Residual, differentiable_root, value_and_jacobian
from .._numerics.results import Result, aside, blanked, reported, variable
from .._numerics.status import Status, first_failure
from .._space.base import Space
from .local import Flow
from .model import Model, checked_names, first_patch
from .movement import FAST, Emigration, as_rule, is_zero
from .rules import Parameters, Rule, for_each_species, state_type
from .states import as_state


class _Switching(eqx.Module):
    """One patch's fast system, in each state's share of its species, so that absence is no problem."""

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
    def _varied(self) -> list[int]:
        return [i for i, owner in enumerate(self.owners) if self.owners.count(owner) > 1]

    def _spread(self, shares: Array) -> list[Any]:
        own = dict(zip(self._varied, shares, strict=True))
        return [own.get(i, 1.0) for i in range(len(self.names))]

    def _equations(
        self, totals: Sequence[Any], p: Parameters, t: Any
    ) -> tuple[Residual, Array, Array]:
        """The fast rates, with each species' sum of shares drawn to 1; even shares; a typical rate."""
        owners = np.array(self.owners)[self._varied]
        mean = (owners[:, None] == owners) / (owners[:, None] == owners).sum(1)
        dtype = jnp.result_type(*totals)
        even, mean = jnp.asarray(mean.diagonal(), dtype), jnp.asarray(mean, dtype)

        def rates(shares: Array) -> Array:
            spread = self._spread(shares)
            change = self.change(
                [s * totals[o] for s, o in zip(spread, self.owners, strict=True)], spread, p, t
            )
            return jnp.stack([jnp.asarray(change[i], dtype) for i in self._varied])

        pace = lax.stop_gradient(abs(value_and_jacobian(rates, even)[1]).max())
        pace = jnp.where(pace > 0, pace, 1)
        return lambda s: rates(s) + pace * (even - (mean * s[None]).sum(1)), even, pace

    def shares(self, totals: Sequence[Any], p: Parameters, t: Any) -> list[Any]:
        """The quasi-steady shares; NaN if none is found."""
        equations, even, pace = self._equations(totals, p, t)
        eps, identity = jnp.finfo(even.dtype).eps, jnp.eye(len(even), dtype=even.dtype)

        # Implicit steps of growing length follow the fast system at first, and end as Newton's.
        def search(equations: Residual, start: Array) -> tuple[Array, Array]:
            def step(s: Any) -> Any:
                value, jacobian = value_and_jacobian(equations, s[0])
                move = solve(s[1] * identity - jacobian, value)
                settled = (abs(move).max() < eps**0.7) & (s[1] < 1e-5 * pace)
                return jnp.maximum(s[0] + move, s[0] / 10), s[1] / 8, settled, s[3] + 1

            first = (start, pace, jnp.array(False), 0)
            shares, _, settled, _ = lax.while_loop(lambda s: ~s[2] & (s[3] < 60), step, first)
            return jnp.where(settled, shares, jnp.nan), settled

        return self._spread(differentiable_root(equations, even, search)[0])

    def densities(self, totals: Sequence[Any], p: Parameters, t: Any) -> Any:
        """Each state's density at the quasi-steady shares."""
        shares = self.shares(totals, p, t)
        return state_type(self.names)(
            *(s * totals[o] for s, o in zip(shares, self.owners, strict=True))
        )

    def growth(self, totals: Sequence[Any], p: Parameters, t: Any) -> tuple[Array, Array]:
        """The growth of the slowest departure from the shares, and the rate to judge it by."""
        equations, _, pace = self._equations(totals, p, t)
        shares = self.shares(totals, p, t)
        jacobian = value_and_jacobian(equations, jnp.stack([shares[i] for i in self._varied]))[1]
        # The sums of shares are no part of the fast system; move their eigenvalues far away.
        owners = np.array(self.owners)[self._varied]
        jacobian -= pace * len(owners) * (owners[:, None] == owners).astype(jacobian.dtype)
        return eigenvalues(jacobian)[0].max(), pace

    def by_species(self, values: Sequence[Any]) -> list[Any]:
        """Sums over each species' states, keeping written zeros."""
        pairs = [(o, v) for o, v in zip(self.owners, values, strict=True) if not is_zero(v)]
        return [
            sum((v for o, v in pairs if o == owner), 0.0) for owner in range(self.owners[-1] + 1)
        ]


class _Combined(eqx.Module):
    """A function of one patch that `make` builds from the switching and one slow rule."""

    make: Callable[..., Any] = eqx.field(static=True)
    switching: _Switching
    slow: Rule

    def __call__(self, x: Any, p: Parameters, t: Any) -> Any:
        return self.make(self.switching, self.slow, x, p, t)

    def rule(self, role: str) -> Rule:
        """It depends on time only if one of its parts does."""
        return Rule(self, role, forced=self.slow.timed or self.switching.rule.timed)


def _full_growth(switching: _Switching, growth: Rule, x: Any, p: Parameters, t: Any) -> list[Any]:
    return [
        a + b / p.epsilon
        for a, b in zip(growth(x, p, t=t), switching.change(x, x, p, t), strict=True)
    ]


def _reduced_growth(
    switching: _Switching, growth: Rule, x: Any, p: Parameters, t: Any
) -> list[Any]:
    return switching.by_species(growth(switching.densities(x, p, t), p, t=t))


def _reduced_leaving(
    switching: _Switching, leaving: Rule, x: Any, p: Parameters, t: Any
) -> list[Any]:
    shares = switching.shares(x, p, t)
    states = state_type(switching.names)(
        *(s * x[o] for s, o in zip(shares, switching.owners, strict=True))
    )
    rates = leaving(states, p, t=t)
    return switching.by_species(
        [0.0 if is_zero(m) else m * s for m, s in zip(rates, shares, strict=True)]
    )


class _ReducedEmigration(Emigration):
    """Cross-emigration, which holds only while the fast state attracts."""

    def _limited(self, x: Any, p: Parameters, t: Any) -> dict[str, list[Any]]:
        growth, pace = self.leaving.function.switching.growth(x, p, t)
        return {**super()._limited(x, p, t), FAST: [growth / pace] * len(x)}


class _FullGuess(eqx.Module):
    switching: _Switching
    totals: Any

    def __call__(self, p: Parameters) -> Any:
        totals = self.totals.call(p, t=0.0) if isinstance(self.totals, Rule) else self.totals
        species = [str(i) for i in range(self.switching.owners[-1] + 1)]
        totals = [jnp.asarray(v, float) for v in for_each_species(totals, species, "guess gave")]
        return self.switching.densities(totals, p, 0.0)


class FastState(Result):
    """The quasi-steady state of behaviour in one patch.

    Attributes:
        densities: One for each behavioural state.
        growth: That of the slowest departure from it, in fast time.
        attracting: Whether that is below 0, as the reduced model needs.
    """

    densities: Array = variable("state")
    growth: Array = variable()
    attracting: Array = variable()
    states: tuple[str, ...] = aside(static=True)

    def _coordinates(self) -> dict[str, Any]:
        return {"state": self.states}


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Behaviour:
    """Species whose members switch quickly between behavioural states. `x` holds those states.

    Args:
        states: For each species, the names of its states; none if it has only one.
        growth: `growth(x, p)` returns each state's rate of change by birth and death.
        switching: `switching(x, p)` returns per-capita rates in fast time, as a dict by (from, to).
        migration: Each state's per-capita emigration, as for `Emigration`.
        space, params: As for `Model`.
        guess: As for `Model`, with a total for each species.
    """

    _reduced: Model
    _switching: _Switching
    _growth: Rule
    _migration: Rule

    def __init__(
        self,
        states: Mapping[str, Sequence[str] | None],
        growth: Callable[..., Any],
        switching: Callable[..., Any],
        migration: Any,
        space: Space | Mapping[str, Space] | None = None,
        params: Mapping[str, Any] | None = None,
        *,
        guess: Any = None,
    ) -> None:
        if not isinstance(states, Mapping) or any(isinstance(own, str) for own in states.values()):
            raise TypeError(
                f'states must be a dict such as {{"prey": (), "predator": ("a", "b")}}, got {states!r}.'
            )
        groups = [tuple(own or [name]) for name, own in states.items()]
        if all(len(group) == 1 for group in groups):
            raise ValueError("states gives no species two or more states; use jm.Model.")
        names = checked_names("states", [name for group in groups for name in group])
        owners = tuple(i for i, group in enumerate(groups) for _ in group)
        fast = _Switching(Rule(switching, "switching"), names, owners)
        slow, leaving = Rule(growth, "growth"), as_rule(migration, "migration")
        local = Flow(_Combined(_reduced_growth, fast, slow).rule("growth"))
        movement = _ReducedEmigration(_Combined(_reduced_leaving, fast, leaving).rule("migration"))
        reduced = Model(tuple(states), local, movement, space, params, guess=guess)
        vars(self).update(_reduced=reduced, _switching=fast, _growth=slow, _migration=leaving)

    def reduced(self) -> Model:
        """The model of the species' totals, with behaviour always at its quasi-steady state."""
        return self._reduced

    def full(self, epsilon: float) -> Model:
        """The model of all states. Switching is `1 / epsilon` times as fast; that is a parameter."""
        base, fast = self._reduced, self._switching
        if "epsilon" in base.params:
            raise ValueError(
                'params: "epsilon" is the name of the ratio of time scales; rename it.'
            )
        space = base.space
        if not isinstance(space, Space):
            space = {name: base._spaces[o] for name, o in zip(fast.names, fast.owners, strict=True)}
        return Model(
            fast.names,
            Flow(_Combined(_full_growth, fast, self._growth).rule("growth")),
            Emigration(self._migration),
            space,
            base.params | {"epsilon": checks.number("epsilon", epsilon, 0, above=True)},
            guess=None if base.guess is None else _FullGuess(fast, base.guess),
        )

    def fast_state(self, totals: Any, **params: Any) -> FastState:
        """How each species' total in one patch divides among its states, at any changed parameters."""
        model = self._reduced.with_params(**params)
        totals = as_state(model, "totals", totals)
        if totals.ndim > 1 or model._varying:
            raise ValueError(
                "fast_state describes one patch; give one total and one parameter value each."
            )
        return reported(_fast_state(self._switching, model, totals), "fast_state")


@jax.jit
def _fast_state(fast: _Switching, model: Model, totals: Array) -> FastState:
    arguments = list(totals), first_patch(model), 0.0
    growth, pace = fast.growth(*arguments)
    attracting = growth < -1e3 * jnp.finfo(growth.dtype).eps * pace
    status = first_failure(
        (jnp.isnan(growth), Status.NO_EQUILIBRIUM), (~attracting, Status.NOT_ATTRACTING)
    )
    densities = blanked(jnp.isnan(growth), jnp.stack(fast.densities(*arguments)))
    return FastState(status, densities, growth, attracting, fast.names)
