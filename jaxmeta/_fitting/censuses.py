"""The likelihood of censuses, by differentiating through a simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._analysis.orbits.simulate import Simulation, simulate
from .._model.model import Model
from .._model.parameters import PerPatch
from .._model.rules import Rule
from .._modules import replaced
from .._results import checks
from .._results.status import Status
from .._space.base import Space
from .._space.continuum import Continuum
from .._space.landscape import Landscape
from .._system.base import System
from .._system.choice import system_of
from .._system.starts import recorded_rule, start_by_rule, state_of
from .._system.stiffness import when_stiff
from .._types import Checked, Code, FlatOrFull, Numbers, Scalar, State
from ..kernels._base import Kernel
from . import observations
from .census_tables import Census, table_and_times, with_gaps_filled
from .likelihood import Arguments, ByObservation, ByParameter, Hessian, Likelihood, Setup, one_each
from .parameters import Parameter, Values, starts_about

# The first densities, or a function of `p` that gives them.
Start: TypeAlias = Numbers | Mapping[str, Numbers] | Callable[..., Numbers]
Limits: TypeAlias = tuple[float, float] | None
_Series: TypeAlias = Float[Array, "time species patch"]


class _SolverOptions(NamedTuple):
    rtol: float | None
    atol: float | None
    solver: str
    max_step: float | None


class CensusLikelihood(Likelihood):
    """Each count scatters about its effort times the model's density.

    That density comes from one run through all times (trajectory matching), or with `one_step` from
    a run that starts at the census before.
    """

    kind: ClassVar[str] = "model"
    model: Model
    x0: FlatOrFull | Rule
    # With NaN in its gaps.
    table: _Series
    effort: _Series
    # The places in the flattened table of the values that are fitted.
    counted: Int[Array, " observation"]
    times: tuple[float, ...] = eqx.field(static=True)
    observation: str = eqx.field(static=True)
    one_step: bool = eqx.field(static=True)
    options: _SolverOptions = eqx.field(static=True)

    @property
    def observed(self) -> ByObservation:
        """The values that are fitted."""
        return self.table.ravel()[self.counted]

    def model_at(self, values: Values) -> Model:
        """The model with the fitted parameters."""
        own = observations.KINDS[self.observation]
        return self.model.with_params(**{k: v for k, v in values.items() if k != own})

    def kernel_at(self, values: Values) -> Kernel | None:
        spaces = system_of(self.model_at(values)).spaces
        return _kernel_of(spaces[0]) if len(spaces) == 1 else None

    def predicted(self, values: Values) -> tuple[_Series, Code]:
        """The densities at each census, and a status."""
        system, times = system_of(self.model_at(values)), np.array(self.times)
        x0 = start_by_rule(system, self.x0) if isinstance(self.x0, Rule) else self.x0
        x0 = system.in_every_patch(x0)
        if not self.one_step:
            whole = self._simulated(system.model, x0, times)
            return whole.densities, whole.status
        model = system.ready().model

        def next_census(
            prediction: State, given: tuple[State, Float[Array, " 2"]]
        ) -> tuple[State, tuple[State, Code]]:
            seen, span = given
            run = self._simulated(model, jnp.where(jnp.isnan(seen), prediction, seen), span)
            return run.densities[1], (run.densities[1], run.status)

        seen = (self.table / self.effort)[:-1].astype(model.dtype)
        spans = jnp.asarray(np.column_stack([times[:-1], times[1:]]))
        later, statuses = lax.scan(next_census, x0, (seen, spans))[1]
        return jnp.concatenate([x0[None], later]), statuses.max()

    def _simulated(self, model: Model, x0: State, times: Checked) -> Simulation:
        return simulate(model, x0, times, derivatives="forward", **self.options._asdict())

    def expected(self, values: Values) -> ByObservation:
        """The mean of each fitted value; NaN if the run fails."""
        densities, status = self.predicted(values)
        return jnp.where(status == 0, (densities * self.effort).ravel()[self.counted], jnp.nan)

    def log_terms(self, values: dict[str, Array]) -> ByObservation:
        return observations.log_chance(
            self.observation, self.observed, self.expected(values), values
        )

    def derivatives(
        self, u: ByParameter, weights: ByObservation
    ) -> tuple[Scalar, ByParameter, Hessian]:
        """Differences of the exact gradient compile far faster than a second derivative of the solver."""
        step = 1e-5 if self.model.dtype.itemsize == 8 else 1e-2
        # No offset, and then one along each coordinate.
        offsets = step * jnp.eye(len(u) + 1, len(u), -1)
        costs, gradients = lax.map(lambda offset: self.with_gradient(u + offset, weights), offsets)
        return costs[0], gradients[0], (gradients[1:] - gradients[:1]) / step


def _kernel_of(space: Space) -> Kernel | None:
    """A space's kernel, with the dimension in which it acts there."""
    if isinstance(space, Continuum):
        return replaced(space.kernel, dim=len(space.shape))
    if isinstance(space, Landscape):
        return replaced(space.kernel, dim=space.coordinates.shape[1])
    return None


def _start_of(system: System, name: str) -> float:
    value = system.value_of(name)
    if isinstance(value, PerPatch) or np.ndim(value):
        raise ValueError(
            f"parameters: {name!r} is not one number; fit a factor that multiplies it."
        )
    return float(value)


def _parameter(system: System, name: str, value: float, limits: Limits) -> Parameter:
    """Without limits, a positive parameter stays so, and a space's number keeps to its range."""
    if limits is None:
        limits = (0, math.inf) if value > 0 else (-math.inf, math.inf)
        for index, own in system.named_numbers[name]:
            kernel = _kernel_of(system.spaces[index])
            ranges = {"stay": (0.0, 1.0)} if kernel is None else kernel._limits(kernel.dim or 2)
            limits = ranges.get(own, limits)
    if np.shape(limits) != (2,) or not limits[0] <= value <= limits[1] or limits[0] == limits[1]:
        raise ValueError(
            f"parameters: the limits of {name!r} are {limits}; give (low, high) around its value, {value:g}."
        )
    return Parameter(name, float(limits[0]), float(limits[1]))


def censuses_setup(
    model: Model,
    census: Census,
    parameters: Sequence[str] | Mapping[str, Limits],
    times: Numbers | None,
    x0: Start | None,
    observation: str,
    effort: Numbers | None,
    one_step: bool,
    starts: int,
    options: Arguments,
) -> Setup:
    """Check the arguments of `fit_model`, and build its likelihood and starts."""
    system = system_of(model)
    if model.noise:
        raise ValueError(
            "the model has noise, which fit_model cannot fit. Pass model.without_noise(); with one_step=True "
            "the error is then taken to lie in the dynamics, as noise does."
        )
    table, times = table_and_times(system, census, times)
    observations.check_observed("census", observation, table)
    effort = np.asarray(checks.floats("effort", 1 if effort is None else effort))
    shape = (system.patches, len(times)) if effort.ndim > 1 else (system.patches,)
    effort = one_each("effort", effort, shape, above=True)
    effort = np.broadcast_to(effort.T.reshape(-1, 1, system.patches), table.shape)

    if not isinstance(parameters, Mapping):
        parameters = dict.fromkeys([parameters] if isinstance(parameters, str) else parameters)
    values = {name: _start_of(system, name) for name in parameters}
    fitted = [_parameter(system, name, values[name], parameters[name]) for name in parameters]
    spread = observations.first_spread(observation, table)
    if not fitted or set(spread) & set(model.params):
        raise ValueError(
            f"parameters is {list(parameters)}; name one or more, and keep the names {list(spread)} free."
        )
    values |= spread
    # A census from which a run starts is not fitted.
    counted = ~np.isnan(table)
    counted[0] &= x0 is not None and not one_step
    if counted.sum() <= len(values):
        raise ValueError(
            f"census has {counted.sum()} values to fit, too few for {len(values)} parameters."
        )

    start = _checked_start(
        system, with_gaps_filled(system, table[0] / effort[0]) if x0 is None else x0
    )
    likelihood = CensusLikelihood(
        (*fitted, *map(Parameter, spread)),
        model,
        start,
        jnp.asarray(table),
        jnp.asarray(effort),
        jnp.asarray(np.flatnonzero(counted)),
        tuple(times.tolist()),
        observation,
        bool(one_step),
        _SolverOptions(**options),
    )
    status = _status_at(likelihood, values)
    if status == Status.STIFF:
        options = {**options, "solver": "stiff"}
        likelihood = replaced(likelihood, options=_SolverOptions(**options))
        status = _status_at(likelihood, values)
    if status:
        raise ValueError(
            f"the model fails at its own parameters, where the fit starts. {status.advice}"
        )
    arguments = {
        "census": table,
        "parameters": {p.name: (p.low, p.high) for p in fitted},
        "times": times,
        "observation": observation,
        "x0": None if x0 is None else "function" if callable(x0) else np.asarray(start),
        "effort": effort[:, 0].T,
        "one_step": bool(one_step),
        "starts": starts,
        "options": options,
    }
    points = starts_about(likelihood.parameters, values, checks.whole("starts", starts))
    return Setup(likelihood, np.ones(counted.sum()), points, arguments)


def _checked_start(system: System, x0: Start) -> FlatOrFull | Rule:
    if callable(x0):
        return recorded_rule(system, Rule(x0, "x0", "p"))
    return jnp.asarray(state_of(system, "x0", x0))


def _status_at(likelihood: CensusLikelihood, values: Values) -> Status:
    """That of one run; STIFF wherever the stiff solver would be quicker."""
    trial = replaced(likelihood, model=when_stiff(likelihood.model, "stop"))
    return Status(int(_status_of_run(trial, {k: float(v) for k, v in values.items()})))


@jax.jit
def _status_of_run(likelihood: CensusLikelihood, values: Values) -> Code:
    return likelihood.predicted(values)[1]


def stiff_setup_near(setup: Setup, u: Float[np.ndarray, " parameter"]) -> Setup | None:
    """The same fit with the stiff solver, if the explicit one cannot go everywhere near the optimum `u`.

    A run that fails has no likelihood, so stiffness would act as a wall that the data did not set.
    """
    likelihood = setup.likelihood
    if not isinstance(likelihood, CensusLikelihood) or likelihood.options.solver != "explicit":
        return None
    near = u + np.vstack([np.eye(len(u)), -np.eye(len(u))])
    if all(_status_at(likelihood, likelihood.values(v)) != Status.STIFF for v in near):
        return None
    options = likelihood.options._replace(solver="stiff")
    return setup._replace(
        likelihood=replaced(likelihood, options=options),
        arguments={**setup.arguments, "options": options._asdict()},
    )
