import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import agrees, logistic, reference, references

import jaxmeta as jm


def kinds(found):
    return [point.kind for point in found.points if point.feasible]


def values(found):
    return [point.parameter for point in found.points if point.feasible]


def cubic(x, p):
    return p.a + p.q * x.x**2 - p.c * x.x**3 - p.p * x.x


CUBIC = jm.Model(["x"], jm.Flow(cubic), params={"a": 0, "q": 0, "c": 1, "p": -1}, signed=True)


def test_a_pitchfork_is_found_from_its_side():
    side = jm.branch(CUBIC, [1], "p", (-2, 1))
    assert (kinds(side), side.points[0].criticality) == (["branch"], "supercritical")
    assert side.points[0].parameter == pytest.approx(0, abs=1e-10)
    np.testing.assert_allclose(side.states[:, 0, 0] ** 2, -side.values, atol=1e-10)
    trunk = side.switch(side.points[0])
    assert abs(trunk.states).max() < 1e-8
    np.testing.assert_allclose(sorted(trunk.values[[0, -1]]), [-2, 1])


@pytest.mark.parametrize(
    ("params", "wanted"),
    [
        ({}, "supercritical"),
        ({"c": -1}, "subcritical"),
        ({"q": 1}, "transcritical"),
        ({"c": 0}, "degenerate"),
    ],
)
def test_criticality_of_a_branch_point(params, wanted):
    (point,) = jm.branch(CUBIC.with_params(**params), [0], "p", (-2, 1)).points
    assert point.criticality == wanted


def test_folds_and_their_curve():
    found = jm.branch(CUBIC, [1], "a", (-1, 1))
    assert kinds(found) == ["fold", "fold"]
    np.testing.assert_allclose(values(found), np.array([2, -2]) / 27**0.5, atol=1e-12)
    np.testing.assert_array_equal(found.stable, abs(found.states[:, 0, 0]) > 3**-0.5 - 1e-9)
    with pytest.raises(ValueError, match="no other branch"):
        found.switch(found.points[0])
    with pytest.raises(ValueError, match="outside the limits"):
        jm.branch(CUBIC, [1], "a", (1, 2))
    circle = jm.Model(
        ["x"], jm.Flow(lambda x, p: p.r**2 - x.x**2 - p.p**2), params={"r": 1, "p": 0}, signed=True
    )
    found = jm.branch(circle, [1], "p", (-3, 3))
    assert (kinds(found), found.ends[0]) == (["fold", "fold"], "closed on itself")
    curve = found.follow(found.points[0], "r", (0.2, 2))
    np.testing.assert_allclose(curve.values[:, 0], curve.values[:, 1], atol=1e-9)
    assert curve.values[[0, -1], 1] == pytest.approx([0.2, 2])


def test_a_branch_that_stops_says_why():
    model = jm.Model(["x"], jm.Flow(lambda x, p: jnp.sqrt(p.p) + 1 - x.x), params={"p": 1})
    with pytest.warns(jm.JaxmetaWarning, match="stopped at p = .*no step converged"):
        found = jm.branch(model, [2], "p", (-1, 2))
    assert (found.status, found.ends[1]) == (jm.Status.STOPPED_EARLY, "reached a limit")


def test_a_ring_of_six_has_one_double_branch_point():
    model = jm.catalogue.competition_double_jump(jm.ring(6), theta=0.0)
    flat = jm.branch(model, None, "theta", (0, 14))
    assert [(p.kind, p.mode, p.multiplicity) for p in flat.points] == [
        ("branch", 3, 1),
        ("branch", 2, 2),
        ("branch", 1, 2),
    ]
    for point in flat.points:
        assert point.parameter == pytest.approx(
            jm.critical(model, None, "theta", (0, 14), mode=point.mode).value
        )
    pattern = flat.switch(flat.points[2])
    last = jm.stability(model.with_params(theta=pattern.values[-1]), pattern.states[-1])
    np.testing.assert_allclose(last.equilibrium, pattern.states[-1], atol=1e-10)
    assert np.ptp(pattern.states[-1], axis=1).min() > 0.01


def test_the_double_jump_pitchfork():
    for entry in references("double-jump/fig3.inhomogeneous"):
        model = jm.catalogue.competition_double_jump(theta=5)
        flat = jm.branch(model, None, "theta", (0, entry.params["theta"]))
        (point,) = flat.points
        agrees(point.parameter, reference("double-jump/fig3.theta_c"))
        assert (point.mode, point.criticality) == (1, "supercritical")
        side = flat.switch(point)
        end = max(side.states[[0, -1]], key=lambda state: state[0, 0])
        agrees(end[0], entry, "u")
        agrees(end[1], entry, "v")
        leading = side.eigenvalues[-1, 0, 0]
        agrees(leading.real + 1j * abs(leading.imag), entry, "leading_eigenvalue")
        agrees(flat.eigenvalues[-1].real.max(), entry, "flat_growth_rate")
        assert side.stable.all()
    half = (side.states[:, 0, 0] - side.states[:, 0, 1]) / 2
    near = np.argsort(abs(half))[1:8]
    slope = np.polyfit(half[near] ** 2, (side.values[near] - point.parameter) / half[near] ** 2, 1)[
        1
    ]
    agrees(slope, reference("double-jump/fig3.pitchfork"), "theta_minus_thetac_over_a2")


def test_a_map_doubles_its_period_and_then_again():
    found = jm.branch(logistic(kind=jm.Map, r=2.5), [0.6], "r", (0.5, 3.55))
    assert (kinds(found), found.points[1].criticality) == (["branch", "flip"], "supercritical")
    doubled = found.switch(found.points[1])
    again = doubled.switch(doubled.points[0])
    flips = [*values(found), *values(doubled), *values(again)]
    np.testing.assert_allclose(flips, [1, 3, 1 + 6**0.5, 3.5440903595519], rtol=1e-11)
    assert again.periods[-1] == 4
    delayed = jm.Model(
        ("x", "y"), jm.Map(lambda x, p: (p.r * x.x * (1 - x.y), x.x)), params={"r": 1.5}
    )
    (point,) = jm.branch(delayed, (0.3, 0.3), "r", (1.2, 2.5)).points
    assert (point.kind, point.criticality) == ("neimark_sacker", "supercritical")
    assert (point.parameter, point.frequency) == pytest.approx((2, np.pi / 3))


def test_a_subcritical_cycle_folds_back():
    def field(x, p):
        square = x.u**2 + x.v**2
        rate = p.a + square - square**2
        return rate * x.u - x.v, rate * x.v + x.u

    model = jm.Model(("u", "v"), jm.Flow(field), params={"a": -0.5}, signed=True)
    rest = jm.branch(model, (0, 0), "a", (-1, 0.5))
    assert rest.points[0].criticality == "subcritical"
    cycles = rest.switch(rest.points[0])
    assert (kinds(cycles), values(cycles)) == (["fold"], pytest.approx([-0.25], abs=1e-9))
    square = (cycles.states**2).sum((1, 2))
    np.testing.assert_allclose(cycles.values, square**2 - square, atol=1e-8)
    np.testing.assert_allclose(cycles.periods, 2 * np.pi)
    np.testing.assert_allclose(
        cycles.eigenvalues[2:, 0, 0], np.exp(4 * np.pi * square * (1 - 2 * square))[2:], atol=1e-7
    )


def test_a_stability_boundary_is_a_sweep_with_a_gradient():
    def boundary(m):
        return jm.critical(m, None, "k", (0.5, 20))

    model, h = jm.catalogue.rosenzweig_macarthur(), np.array([0.2, 0.5, 0.9, 0.01])
    with pytest.warns(jm.JaxmetaWarning, match="(?s)1 of 4.*NO_CROSSING"):
        found = jm.sweep(boundary, model, {"h": h})
    np.testing.assert_allclose(
        found["value"][:3], ((1 + 0.8 * h) / (h * (1 - 0.8 * h)))[:3], rtol=1e-12
    )
    assert found.unstable_above[:3].all()
    slope = jax.grad(lambda mu: boundary(model.with_params(mu=mu)).value)(0.8)
    assert slope == pytest.approx(2 / 0.6**2)
