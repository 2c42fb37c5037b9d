"""The likelihood of censuses, by differentiating through a simulation."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._analysis.orbits.simulate import simulate
from .._model.model import Model
from .._model.rules import Rule
from .._model.states import as_state
from .._modules import replaced
from .._results import checks
from .._results.messages import one_of
from .._results.status import Status
from .._system.choice import system_of
from .._system.starts import recorded_rule, start_by_rule
from ..kernels._base import Kernel
from . import observations
from .problem import Parameter, Problem, Setup, one_each, starts_about


class Censuses(Problem):
    """`table` is (time, species, patch) with NaN in its gaps; `counted` indexes what is fitted."""

    kind: ClassVar[str] = "model"
    model: Model
    x0: Any
    table: Array
    effort: Array
    counted: Array
    times: tuple[float, ...] = eqx.field(static=True)
    observation: str = eqx.field(static=True)
    one_step: bool = eqx.field(static=True)
    options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    @property
    def observed(self) -> Array:
        """The values that are fitted."""
        return self.table.ravel()[self.counted]

    def model_at(self, values: Mapping[str, Any]) -> Model:
        """The model with the fitted parameters."""
        own = observations.KINDS[self.observation]
        return self.model.with_params(**{k: v for k, v in values.items() if k != own})

    def kernel_at(self, values: Mapping[str, Any]) -> Kernel | None:
        return (
            _kernel_of(system_of(self.model_at(values)).spaces[0])
            if len(system_of(self.model).spaces) == 1
            else None
        )

    def run(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """The predicted densities at each census, and a status."""
        model, options = self.model_at(values), dict[str, Any](self.options, derivatives="forward")
        system = system_of(model)
        x0 = start_by_rule(system, self.x0) if isinstance(self.x0, Rule) else self.x0
        x0, times = system.in_every_patch(x0), np.array(self.times)
        if not self.one_step:
            whole = simulate(model, x0, times, **options)
            return whole.densities, whole.status
        model = system.ready().model

        def ahead(x: Array, given: tuple[Array, Array]) -> tuple[Array, Any]:
            step = simulate(model, jnp.where(jnp.isnan(given[0]), x, given[0]), given[1], **options)
            return step.densities[1], (step.densities[1], step.status)

        seen = (self.table / self.effort)[:-1].astype(model.dtype)
        later, status = lax.scan(ahead, x0, (seen, np.c_[times[:-1], times[1:]]))[1]
        return jnp.concatenate([x0[None], later]), status.max()

    def expected(self, values: Mapping[str, Any]) -> Array:
        """The mean of each fitted value; NaN if the run fails."""
        densities, status = self.run(values)
        return jnp.where(status == 0, (densities * self.effort).ravel()[self.counted], jnp.nan)

    def log_terms(self, values: dict[str, Array]) -> Array:
        return observations.log_chance(
            self.observation, self.observed, self.expected(values), values
        )

    def derivatives(self, u: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Differences of the exact gradient compile far faster than a second derivative of the solver."""
        step = 1e-5 if self.model.dtype.itemsize == 8 else 1e-2
        offsets = step * jnp.eye(len(u) + 1, len(u), -1)
        costs, gradients = lax.map(lambda offset: self.with_gradient(u + offset, weights), offsets)
        return costs[0], gradients[0], (gradients[1:] - gradients[:1]) / step


def _kernel_of(space: Any) -> Kernel | None:
    if not hasattr(space, "kernel"):
        return None
    return replaced(
        space.kernel,
        dim=len(space.shape) if hasattr(space, "shape") else space.coordinates.shape[1],
    )


def _table_of(model: Model, census: Any, times: Any) -> tuple[np.ndarray, Any]:
    """(time, species, patch), and the times, which a DataFrame's columns may give."""
    k, n = len(model.species), model.patches
    if not isinstance(census, Mapping) and np.ndim(census) < 3:
        if k > 1:
            raise ValueError(
                f"census is one table, but the model has {k} species; pass {{{model.species[0]!r}: table}}."
            )
        census = {model.species[0]: census}
    for name, one in census.items() if isinstance(census, Mapping) else ():
        one_of("species in census", name, model.species)
        times = one.columns if times is None and hasattr(one, "columns") else times
    if times is None:
        raise ValueError(
            "times is missing: give the time of each census, or a table from jm.read_census."
        )
    times = system_of(model).checked_times(times)
    if isinstance(census, Mapping):
        table = np.full((len(times), k, n), np.nan)
        for name, one in census.items():
            rows = np.atleast_2d(np.asarray(one, float))
            if rows.shape != (n, len(times)):
                raise ValueError(
                    f"census has shape {rows.shape}; give a row for each of {n} patches, "
                    f"and a column for each of {len(times)} times."
                )
            if hasattr(one, "columns") and not np.array_equal(
                one.columns, next(iter(census.values())).columns
            ):
                raise ValueError(
                    f"census: {name!r} has other times than the first species; reindex both to all times."
                )
            table[:, model.species.index(name)] = rows.T
    elif (table := np.array(census, float)).shape != (len(times), k, n):
        raise ValueError(
            f"census has shape {table.shape}; give (time, species, patch), {(len(times), k, n)}."
        )
    checks.floats("census", np.where(np.isnan(table), 0, table))
    return table, times


def _parameter(model: Model, name: str, limits: Any) -> Parameter:
    value = system_of(model).value_of(name)
    if (not hasattr(value, "ndim") and not isinstance(value, float)) or np.ndim(value):
        raise ValueError(
            f"parameters: {name!r} is not one number; fit a factor that multiplies it."
        )
    if limits is None:
        limits = (0, math.inf) if value > 0 else (-math.inf, math.inf)
        for index, own in system_of(model).named_numbers[name]:
            kernel = _kernel_of(system_of(model).spaces[index])
            limits = ({"stay": (0, 1)} if kernel is None else kernel._limits(kernel.dim or 2)).get(
                own, limits
            )
    if np.shape(limits) != (2,) or not limits[0] <= value <= limits[1] or limits[0] == limits[1]:
        raise ValueError(
            f"parameters: the limits of {name!r} are {limits}; give (low, high) around its value, {value:g}."
        )
    return Parameter(name, float(limits[0]), float(limits[1]))


def censuses_setup(
    model: Model,
    census: Any,
    parameters: Any,
    times: Any,
    x0: Any,
    observation: str,
    effort: Any,
    one_step: bool,
    starts: int,
    options: Any,
) -> Setup:
    """Check the arguments of `fit_model`."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jm.Model, got {model!r}.")
    table, times = _table_of(model, census, times)
    observations.check_observed("census", observation, table)
    effort = 1 if effort is None else effort
    each = one_each(
        "effort", effort, (model.patches, len(times))[: max(1, np.ndim(effort))], above=True
    )
    each = np.broadcast_to(each.T.reshape(-1, 1, model.patches), table.shape)
    if not isinstance(parameters, Mapping):
        parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
    fitted = [_parameter(model, name, limits) for name, limits in parameters.items()]
    more = observations.first_spread(observation, table)
    if not fitted or set(more) & set(model.params):
        raise ValueError(
            f"parameters is {list(parameters)}; name one or more, and keep the names {list(more)} free."
        )
    counted = ~np.isnan(table)
    counted[0] &= x0 is not None and not one_step
    if counted.sum() <= len(fitted) + len(more):
        raise ValueError(
            f"census has {counted.sum()} values to fit, too few for {len(fitted) + len(more)} parameters."
        )
    start = _first_census(model, table[0] / each[0]) if x0 is None else x0
    problem = Censuses(
        (*fitted, *map(Parameter, more)),
        model,
        recorded_rule(system_of(model), Rule(start, "x0", "p"))
        if callable(start)
        else jnp.asarray(as_state(model, "x0", start)),
        jnp.asarray(table),
        jnp.asarray(each),
        jnp.asarray(np.flatnonzero(counted)),
        tuple(times.tolist()),
        observation,
        bool(one_step),
        tuple(options.items()),
    )
    values = {p.name: system_of(model).value_of(p.name) for p in fitted} | more
    if status := Status(int(_status(problem, {k: jnp.asarray(v) for k, v in values.items()}))):
        raise ValueError(
            f"the model fails at its own parameters, where the fit starts. {status.advice}"
        )
    recipe = {
        "census": table,
        "parameters": {p.name: p[1:] for p in fitted},
        "times": times,
        "observation": observation,
    }
    recipe |= {"x0": "function" if callable(x0) else None if x0 is None else np.asarray(problem.x0)}
    recipe |= {
        "effort": each[:, 0].T,
        "one_step": bool(one_step),
        "starts": starts,
        "options": options,
    }
    points = starts_about(problem.parameters, values, checks.whole("starts", starts))
    return Setup(problem, np.ones(counted.sum()), points, recipe)


@jax.jit
def _status(problem: Censuses, values: dict[str, Array]) -> Array:
    return problem.run(values)[1]


def _first_census(model: Model, first: np.ndarray) -> np.ndarray:
    for name, row in zip(model.species, first, strict=True):
        if np.isnan(row).all():
            raise ValueError(f"the first census has no {name!r}, so the start is unknown; give x0.")
    return np.where(np.isnan(first), np.nanmean(first, 1, keepdims=True), first)
