"""Behaviour that is fast beside birth, death and migration (Huang 2003, chapter 4)."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._results import checks
from .._results.result import Result, aside, blanked, reported, variable
from .._results.status import Status, first_failure
from .._space.base import Space
from .local import Flow
from .model import Model, checked_names, first_patch
from .movement import FAST, Emigration, as_rule, is_zero
from .rules import Parameters, Rule, for_each_species
from .states import as_state
from .switching import Switching


class _Combined(eqx.Module):
    """A function of one patch that `make` builds from the switching and one slow rule."""

    make: Callable[..., Any] = eqx.field(static=True)
    switching: Switching
    slow: Rule

    def __call__(self, x: Any, p: Parameters, t: Any) -> Any:
        return self.make(self.switching, self.slow, x, p, t)

    def rule(self, role: str) -> Rule:
        """It depends on time only if one of its parts does."""
        return Rule(self, role, forced=self.slow.timed or self.switching.rule.timed)


def _full_growth(switching: Switching, growth: Rule, x: Any, p: Parameters, t: Any) -> list[Any]:
    return [
        a + b / p.epsilon
        for a, b in zip(growth(x, p, t=t), switching.change(x, x, p, t), strict=True)
    ]


def _reduced_growth(switching: Switching, growth: Rule, x: Any, p: Parameters, t: Any) -> list[Any]:
    return switching.by_species(growth(switching.densities(x, p, t), p, t=t))


def _reduced_leaving(
    switching: Switching, leaving: Rule, x: Any, p: Parameters, t: Any
) -> list[Any]:
    shares = switching.shares(x, p, t)
    rates = leaving(switching.among(shares, x), p, t=t)
    return switching.by_species(
        [0.0 if is_zero(m) else m * s for m, s in zip(rates, shares, strict=True)]
    )


class _ReducedEmigration(Emigration):
    """Cross-emigration, which holds only while the fast state attracts."""

    def _limited(self, x: Any, p: Parameters, t: Any) -> dict[str, list[Any]]:
        growth, pace = self.leaving.function.switching.growth(x, p, t)
        return {**super()._limited(x, p, t), FAST: [growth / pace] * len(x)}


class _FullGuess(eqx.Module):
    switching: Switching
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
    _switching: Switching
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
        fast = Switching(Rule(switching, "switching"), names, owners)
        slow, leaving = Rule(growth, "growth"), as_rule(migration, "migration")
        local = Flow(_Combined(_reduced_growth, fast, slow).rule("growth"))
        movement = _ReducedEmigration(_Combined(_reduced_leaving, fast, leaving).rule("migration"))  # type: ignore[call-arg]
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
def _fast_state(fast: Switching, model: Model, totals: Array) -> FastState:
    arguments = list(totals), first_patch(model), 0.0
    growth, pace = fast.growth(*arguments)
    attracting = growth < -1e3 * jnp.finfo(growth.dtype).eps * pace
    status = first_failure(
        (jnp.isnan(growth), Status.NO_EQUILIBRIUM), (~attracting, Status.NOT_ATTRACTING)
    )
    densities = blanked(jnp.isnan(growth), jnp.stack(fast.densities(*arguments)))
    return FastState(status, densities, growth, attracting, fast.names)
