"""How branches are called for, labelled and judged: short calls, datasets, verdicts, totals and units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxmeta as jm

PREDATION = jm.catalogue.rosenzweig_macarthur(k=7.0, D=2.0, theta=1.0)


def test_the_start_may_be_left_out_or_named_either_way():
    for found in (
        jm.critical(PREDATION, "k", (2, 8)),
        jm.critical(PREDATION, "k", limits=(2, 8)),
        jm.critical(PREDATION, parameter="k", limits=(2, 8)),
    ):
        assert found.value == jm.critical(PREDATION, None, "k", (2, 8)).value
    for start in ({}, {"x0": (1, 1)}, {"guess": (1, 1)}):
        points = jm.branch(PREDATION, "k", (4, 8), steps=5, **start).points
        assert any(p.parameter == pytest.approx(14 / 3) for p in points)
    with pytest.raises(TypeError, match="two names"):
        jm.branch(PREDATION, (1, 1), "k", (2, 8), guess=(1, 1))
    with pytest.raises(TypeError, match="limits is missing"):
        jm.critical(PREDATION, "k")
    with pytest.raises(TypeError, match="parameter must be the name"):
        jm.branch(PREDATION, (1, 1), (2, 8))


def test_a_search_in_which_every_value_fails_gives_the_cause():
    assert jm.critical(PREDATION, "k", (2, 8)).status == 0
    with pytest.warns(jm.JaxmetaWarning, match="NEGATIVE_DENSITY"):
        jm.critical(PREDATION, "k", (0.2, 1))
    with pytest.warns(jm.JaxmetaWarning, match="NO_CROSSING"):
        jm.critical(PREDATION, "k", (0.2, 2))


def test_branches_curves_points_and_equilibria_are_exported(tmp_path):
    flat = jm.branch(PREDATION, "k", (2, 14), steps=10)
    curve = flat.follow(next(p for p in flat.points if p.kind == "hopf"), "D", (1, 3))
    results = {"branch": flat, "curve": curve, "point": flat.points[0]}
    results["equilibria"] = jm.equilibria(PREDATION, 0, 10, starts=128)
    tables = {}
    for name, result in results.items():
        assert result.status_name == "success"
        jm.export(result, tmp_path / f"{name}.nc")
        assert xr.load_dataset(tmp_path / f"{name}.nc").status == 0
        jm.export(result, tmp_path / f"{name}.csv", words=True)
        tables[name] = pd.read_csv(tmp_path / f"{name}.csv")
    marked = tables["branch"].query("bifurcation != 'none'")
    assert list(marked.bifurcation) == [p.kind_name for p in flat.points]
    assert list(marked.bifurcation_mode) == [p.mode for p in flat.points]
    np.testing.assert_allclose(marked.k, [p.parameter for p in flat.points])
    assert list(tables["branch"].verdict) == list(flat.verdict_name)
    np.testing.assert_allclose(tables["curve"][["k", "D"]], curve.values)
    assert list(tables["point"].kind) == [flat.points[0].kind]
    assert list(tables["equilibria"].verdict) == list(results["equilibria"].verdict_name)


def test_verdicts_are_those_of_stability():
    flat = jm.branch(PREDATION, "k", (2, 14), steps=10)
    uneven = flat.switch(next(p for p in flat.points if p.kind == "branch" and p.mode == 1))
    for found, patches in ((flat, 0), (uneven, slice(None))):
        ordinary = found.feasible & (found.to_xarray().bifurcation.values == 0)
        ordinary &= found.values != next(p.parameter for p in flat.points if p.mode == 1)
        for row in np.flatnonzero(ordinary)[::3]:
            model = PREDATION.with_params(k=found.values[row])
            assert found.verdict[row] == jm.stability(model, found.states[row][:, patches]).verdict
        np.testing.assert_array_equal(found.stable, found.verdict_name == "stable")
        assert len(set(found.verdict)) > 1


def test_a_centre_is_neutral_and_not_stable():
    rule = jm.Flow(lambda x, p: (x.v * (p.a - x.p), x.p * (x.v - 1)))
    model = jm.Model(["v", "p"], rule, params={"a": 1.0})
    found = jm.branch(model, (1, 1), "a", (0.5, 2))
    assert (set(found.verdict_name), found.stable.any(), found.points) == ({"neutral"}, False, ())
    assert list(jm.equilibria(model, 0, 3, starts=128).verdict_name) == [
        "unstable_alone",
        "neutral",
    ]


def sirs(x, p):
    infections = p.b * x.S * x.I
    return 0.03 * x.R - infections, infections - 0.1 * x.I, 0.1 * x.I - 0.03 * x.R


def test_a_closed_epidemic_keeps_its_total():
    model = jm.Model(["S", "I", "R"], jm.Flow(sirs), jm.Emigration(0.1), jm.ring(3), {"b": 0.5})
    endemic = jm.branch(model, (0.6, 0.2, 1.2), "b", (0.02, 1))
    np.testing.assert_allclose(endemic.states.sum(1), 2, rtol=1e-12)
    (point,) = (p for p in endemic.points if p.feasible)
    assert (point.kind, point.mode, point.parameter) == ("branch", 0, pytest.approx(0.05))
    np.testing.assert_array_equal(endemic.stable, endemic.values > 0.05 - 1e-9)
    healthy = endemic.switch(point)
    np.testing.assert_allclose(healthy.states[:, 0], 2, rtol=1e-9)
    np.testing.assert_array_equal(healthy.stable, healthy.values < 0.05 + 1e-9)
    assert jm.critical(model, (2, 0, 0), "b", (0.02, 1)).value == pytest.approx(0.05)

    found = jm.equilibria(model, 0, 3, starts=128, x0=[[6, 0, 0], [0, 0, 0], [0, 0, 0]])
    np.testing.assert_allclose(
        found.states[:, 0], [[2] * 3, [0.2] * 3][:: 1 if found.boundary[0] else -1]
    )
    np.testing.assert_array_equal(found.stable, ~found.boundary)
    with pytest.warns(jm.JaxmetaWarning, match="conserve a total.*x0="):
        jm.equilibria(model, 0, 3, starts=128)

    uneven = model.with_params(b=jm.per_patch([0.3, 0.5, 0.9]))
    uneven = jm.Model(
        model.species, model.local, jm.Emigration("D"), model.space, uneven.params | {"D": 0.1}
    )
    found = jm.branch(uneven, (0.6, 0.2, 1.2), "D", (0.01, 1))
    np.testing.assert_allclose(found.states.sum((1, 2)), 6, rtol=1e-12)
    assert found.stable.all() and not found.points


def test_a_total_whose_weights_are_followed():
    def chemostat(x, p):
        net = x.P * (x.N - 0.5)
        return -net / p.gain, net

    model = jm.Model(["N", "P"], jm.Flow(chemostat), params={"gain": 1.0})
    found = jm.branch(model, (0.5, 1.5), "gain", (0.5, 2), steps=5)
    np.testing.assert_allclose(found.states[:, :, 0], [[0.5, 1.5]] * len(found.values), rtol=1e-9)
    assert found.stable.all()


@pytest.mark.parametrize("way", [1, -1])
def test_a_river_does_not_depend_on_how_it_is_numbered(way):
    n = 60
    river = jm.network(0.9 * np.eye(n, k=way) + 0.05 * np.eye(n, k=-way))
    rule = jm.Flow(lambda x, p: p.r * x.n * (1 - x.n))
    model = jm.Model(["n"], rule, jm.Emigration(2.0), river, {"r": 1.0})
    thresholds = 2 - 2 * np.sqrt(0.18) * np.cos(np.pi * np.arange(1, 3) / (n + 1))
    points = jm.branch(model, [0.0], "r", (1, 1.158), steps=5).points
    np.testing.assert_allclose([p.parameter for p in points], thresholds, rtol=1e-9)
    found = jm.equilibria(model, 0, 0, starts=1)
    assert found.leading_growth == pytest.approx([1 - thresholds[0]])
    assert jm.critical(model, [0.0], "r", (1, 2), steps=5).value == pytest.approx(thresholds[0])


def in_units(x, p):
    """Rosenzweig and MacArthur's model, with each species and time in a unit of its own."""
    v, w = x.v / p.prey, x.w / p.predator
    eaten = v * w / (1 + 0.5 * v)
    return p.time * p.prey * (v * (1 - v * p.prey / p.k) - eaten), p.time * p.predator * (
        eaten - 0.8 * w
    )


@pytest.mark.parametrize("seed", range(4))
def test_other_units_change_nothing(seed):
    prey, predator, time = 10 ** np.random.default_rng(seed).choice([-6.0, -3, 3, 6], 3)
    params = {"prey": prey, "predator": predator, "time": time, "k": prey}
    model = jm.Model(["v", "w"], jm.Flow(in_units), params=params)
    alone = jm.branch(model, (prey, 0), "k", (0.5 * prey, 5.5 * prey), steps=10)
    both = alone.switch(alone.points[0])
    (hopf,) = (p for p in both.points if p.feasible)
    found = [alone.points[0].parameter / prey, hopf.parameter / prey, hopf.frequency**2 / time**2]
    np.testing.assert_allclose(found, [4 / 3, 14 / 3, 0.8 * 0.6 * 5 / 7], rtol=1e-8)
    assert (alone.points[0].criticality, hopf.criticality) == ("transcritical", "supercritical")
    cycles = both.switch(hopf)
    assert cycles.stable.all() and not cycles.points and cycles.status == 0
    last = jm.floquet(model.with_params(prey=1, predator=1, time=1, k=5.5), (1, 1))
    assert cycles.periods[-1] * time == pytest.approx(float(last.period), rel=1e-8)
    edge = jm.critical(model, (prey, predator), "k", (2 * prey, 8 * prey))
    assert edge.value / prey == pytest.approx(14 / 3, rel=1e-10)
    high = (9 * prey, 9 * predator)
    found = jm.equilibria(model.with_params(k=3 * prey), 0, high, starts=128)
    assert list(found.stable) == [False, True, False] or list(found.stable) == [False, False, True]


def test_the_folds_of_a_canard_explosion_are_folds():
    rule = jm.Flow(lambda x, p: (x.v - x.v**3 / 3 - x.w + p.drive, 0.08 * (x.v - 0.8 * x.w)))
    model = jm.Model(["v", "w"], rule, params={"drive": -2.0}, signed=True)
    rest = jm.branch(model, (0.1, 0.1), "drive", (-2.1, 5.1))
    points = rest.switch(rest.points[0]).points
    assert [p.kind for p in points] == ["fold", "fold"]
    np.testing.assert_allclose([p.parameter for p in points], [-0.550821, 0.550821], atol=1e-6)


def test_a_cycle_keeps_its_period_through_deep_troughs():
    params = {"prey": 1.0, "predator": 1.0, "time": 1.0, "k": 4.0}
    model = jm.Model(["v", "w"], jm.Flow(in_units), params=params)
    rest = jm.branch(model, (1, 1), "k", (3, 50), steps=10)
    cycles = rest.switch(rest.points[0])
    assert (cycles.status, cycles.points, cycles.stable.all()) == (0, (), True)

    def in_logs(t, logs):
        v, w = np.exp(logs)
        return 1 - v / 50 - w / (1 + 0.5 * v), v / (1 + 0.5 * v) - 0.8

    options = {"events": lambda t, logs: logs[0], "rtol": 1e-11, "atol": 1e-11}
    passes = solve_ivp(in_logs, (0, 500), [0, 0], "DOP853", **options).t_events[0]
    assert cycles.periods[-1] == pytest.approx(passes[-1] - passes[-3], rel=1e-7)
    assert cycles.minimum[-1].min() < 1e-16
