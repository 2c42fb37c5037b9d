"""Every status is reached by an input whose fault is known, alone and beside a sound member."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import ROOT, logistic

import jaxmeta as jm
from jaxmeta import Status

LINE = jm.line(40, 64, jm.kernels.Gaussian(1.0))
MAP = logistic(jm.ring(2), jm.Map)


def one_species(rule, kind=jm.Flow):
    return jm.Model(["n"], kind(lambda x, p: rule(x.n, p.a)), params={"a": 1.0})


def imitating(x, p):
    return {("a", "b"): 0.01 + p.c * x.b**2, ("b", "a"): 0.01 + p.c * x.a**2}


HERD = jm.Behaviour(
    {"n": ("a", "b")}, lambda x, p: (1 - x.a, 1 - x.b), imitating, 1.0, params={"c": 0.0}
)
# Those who leave number n exp(-a n), which falls as n rises above 1 / a.
AGGREGATING = jm.diffusion_limit(
    jm.Model(
        ["n"],
        jm.Flow(lambda x, p: x.n * (1 - x.n)),
        jm.Emigration(lambda x, p: jnp.exp(-p.a * x.n)),
        LINE,
        {"a": 0.0},
    )
)


def front(m):
    return jm.front_speed(
        jm.simulate(m, 1.0 * (abs(np.arange(64) - 32) < 3), np.arange(9.0)), level=0.5
    )


# The analysis, the model, a parameter, a sound value of it, and one that must give this status.
CASES = {
    # dn/dt = a - (n - 1)^2 has no root for a < 0.
    Status.NO_EQUILIBRIUM: (
        lambda m: jm.stability(m, [2.5]),
        one_species(lambda n, a: a - (n - 1) ** 2),
        ("a", 1.0, -1.0),
    ),
    Status.NEGATIVE_DENSITY: (
        lambda m: jm.stability(m, [2.0]),
        one_species(lambda n, a: a - n),
        ("a", 1.0, -1.0),
    ),
    Status.EXTINCT: (
        lambda m: jm.stability(m, [2.0]),
        one_species(lambda n, a: a - n),
        ("a", 1.0, 0.0),
    ),
    # The fraction that leaves exceeds 1 only once the density has grown.
    Status.BAD_RATE: (
        lambda m: jm.simulate(m, [0.01], np.arange(20)),
        jm.Model(
            ["n"], MAP.local, jm.Emigration(lambda x, p: p.a * x.n), MAP.space, {"r": 2, "a": 1}
        ),
        ("a", 1.0, 3.0),
    ),
    # dn/dt = a n^2 reaches infinity at t = 1 / a.
    Status.DIVERGED: (
        lambda m: jm.simulate(m, [1.0], [0, 2]),
        one_species(lambda n, a: a * n**2),
        ("a", 0.25, 1.0),
    ),
    # The slope of a square root is infinite at 0.
    Status.NOT_FINITE: (
        lambda m: jm.lyapunov(m, [1.0], 50),
        one_species(lambda n, a: 1 + jnp.sqrt(a + (n - 1) ** 2), jm.Map),
        ("a", 0.1, 0.0),
    ),
    Status.NO_CYCLE: (lambda m: jm.floquet(m, [0.3]), MAP, ("r", 3.2, 3.99)),
    # The fixed point flips at a r = 3.
    Status.NO_CROSSING: (
        lambda m: jm.critical(m, [0.6], "r", (2.5, 3.5)),
        jm.Model(
            ["n"], jm.Map(lambda x, p: p.a * p.r * x.n * (1 - x.n)), params={"a": 1, "r": 2.5}
        ),
        ("a", 1.0, 0.8),
    ),
    # Equal shares of the two behaviours repel once c exceeds 0.01.
    Status.NOT_ATTRACTING: (
        lambda m: jm.simulate(m, [0.1], [0, 5]),
        HERD.reduced(),
        ("c", 0.001, 0.1),
    ),
    Status.ILL_POSED: (lambda m: jm.simulate(m, [0.1], [0, 10]), AGGREGATING, ("a", 0.5, 2.0)),
    Status.NO_FRONT: (front, logistic(LINE, m=1.0), ("r", 0.5, 0.0)),
    Status.LONG_STEP: (
        lambda m: jm.simulate(m, [0.1], [0, 8]),
        jm.Model(
            ["n"],
            jm.AgeOfInfection(lambda x, p: 0.5 * x.n, "latency", 2.0, 1.0),
            params={"latency": 2.0},
        ),
        ("latency", 2.0, 0.3),
    ),
}


def test_every_status_is_tested_and_has_its_own_advice():
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").glob("test_*.py"))
    assert not [status for status in Status if status.name not in tests]
    assert len({status.advice for status in Status}) == len(Status)


@pytest.mark.parametrize("status", CASES, ids=lambda status: status.name)
def test_a_failure_is_named_alone_and_in_a_sweep(status):
    analysis, model, (name, sound, faulty) = CASES[status]
    with pytest.warns(jm.JaxmetaWarning, match=status.name) as said:
        alone = analysis(model.with_params(**{name: faulty}))
    assert alone.status == status
    assert any(status.advice in str(warning.message) for warning in said)
    with pytest.warns(jm.JaxmetaWarning, match=f"(?s)1 of 2 members failed.*{status.name}"):
        found = jm.sweep(analysis, model, {name: [sound, faulty]})
    assert found.status.values.tolist() == [Status.SUCCESS, status]


def test_the_other_parts_of_a_store_have_not_run(tmp_path):
    store, over = tmp_path / "run.zarr", {"r": [1.0, 2.0]}
    jm.sweep(lambda m: 2 * m.params["r"], MAP, over, store, part=(1, 2))
    found = xr.open_zarr(store)
    assert found.status.values.tolist() == [Status.SUCCESS, Status.NOT_RUN]
    np.testing.assert_array_equal(found.value, [2, np.nan])


def test_a_branch_stops_where_its_equations_end():
    with pytest.warns(jm.JaxmetaWarning, match="stopped at a = "):
        found = jm.branch(one_species(lambda n, a: jnp.sqrt(a) + 1 - n), [2], "a", (-1, 2))
    assert found.status == Status.STOPPED_EARLY


def test_a_fit_that_has_no_maximum_does_not_converge():
    # The likelihood rises up to a = 1, and is not defined beyond.
    model = one_species(lambda n, a: n * (1 - jnp.sqrt(1 - a)), jm.Map).with_params(a=0.5)
    with pytest.warns(jm.JaxmetaWarning):
        fit = jm.fit_model(model, np.array([[100, 200, 400, 800]]), ["a"], times=[0, 1, 2, 3])
    assert fit.status == Status.NOT_CONVERGED
    assert not fit.converged
