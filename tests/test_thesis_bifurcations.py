"""Chapter 2 of Huang's thesis: every curve is found by continuation."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from support import agrees, predation, reference, ring_matrix, root, scipy_run

import jaxmeta as jm

MODEL = jm.catalogue.rosenzweig_macarthur(k=7.0, D=2.0, theta=1.0)


def entry(name):
    return reference(f"huang-thesis/ch2.{name}")


def first(found, kind, mode=None):
    return next(p for p in found.points if p.kind == kind and p.feasible and mode in (None, p.mode))


def test_the_nine_equilibria():
    found, wanted = jm.equilibria(MODEL, 0, 10), entry("nine_equilibria.theta=1.0")
    assert len(found.states) == 9
    for name, known in wanted.value.items():
        (i,) = np.flatnonzero(abs(found.states.reshape(9, 4) - known["v1_v2_p1_p2"]).max(1) < 1e-9)
        leading = found.eigenvalues[i, 0]
        assert leading.real + 1j * abs(leading.imag) == pytest.approx(known["leading"], abs=1e-9)
        assert found.stable[i] == name.startswith("Ea")
        assert found.flat[i] == (name in ("E00", "Ekk", "Es"))
        assert found.boundary[i] == (name[1] not in "sa")
    assert np.bincount(found.family).tolist() == [1, 1, 1, 2, 2, 2]


def test_no_asymmetric_equilibria_without_mobile_handling():
    for k, D in [(7, 2), (20, 5), (12, 0.5)]:
        found = jm.equilibria(MODEL.with_params(theta=0, k=k, D=D), 0, 40)
        assert (found.flat | found.boundary).all()
        assert len(found.states) == 7


def test_the_cases_that_the_text_gets_wrong():
    case = entry("eq2_6_counterexample")
    found = jm.equilibria(MODEL.with_params(**case.params), 0, 40)
    assert abs(found.states.reshape(-1, 4) - case.value["Ea1"]).max(1).min() < 1e-9
    agrees(jm.stability(MODEL.with_params(k=3), [[3, 0], [0, 0]]).growth, entry("Ek0_unstable"))


def diagram(D):
    flat = jm.branch(MODEL.with_params(D=D), None, "k", (1, 14))
    uneven = flat.switch(first(flat, "branch", 1))
    edge = uneven.switch(first(uneven, "branch"))
    return flat, uneven, edge


@pytest.mark.parametrize("D", [2.0, 1.0])
def test_one_parameter(D):
    (flat, uneven, edge), wanted = diagram(D), entry(f"curves.theta=1.D={D}")
    assert flat.points[0].parameter == pytest.approx(4 / 3, abs=1e-9)
    agrees(first(flat, "hopf", 0).parameter, entry("H_s_plus"))
    assert first(flat, "hopf", 0).criticality == "supercritical"
    agrees(first(flat, "branch", 1).parameter, wanted, "l_sa")
    agrees(first(uneven, "branch").parameter, wanted, "l_ba")
    agrees(first(edge, "branch").parameter, wanted, "l_b")
    for found, name, copies in [(uneven, "H_a", 2), (edge, "H_b", 1)]:
        points = [
            (p.parameter, p.frequency) for p in found.points if p.kind == "hopf" and p.feasible
        ]
        np.testing.assert_allclose(
            points, [(v["k"], v["omega"]) for v in wanted.value[name]] * copies, rtol=1e-8
        )


def test_two_parameters():
    flat, uneven, edge = diagram(2.0)

    def curve(found, kind, mode=None, low=1.0):
        return found.follow(first(found, kind, mode), "D", (low, 3))

    wanted = entry("curves.theta=1.D=1.0")
    hopf, meeting = curve(edge, "hopf"), curve(uneven, "branch")
    for found, name in [
        (curve(flat, "branch", 1), "l_sa"),
        (meeting, "l_ba"),
        (curve(edge, "branch"), "l_b"),
    ]:
        agrees(found.values[0, 0], wanted, name)
    np.testing.assert_allclose(
        [hopf.values[0, 0], hopf.frequencies[0]], list(wanted.value["H_b"][0].values()), rtol=1e-8
    )
    np.testing.assert_allclose(curve(flat, "branch", 0).values[:, 0], 4 / 3, atol=1e-9)
    np.testing.assert_allclose(curve(flat, "hopf", 0).values[:, 0], 14 / 3, atol=1e-9)
    for found in (hopf, meeting, curve(uneven, "hopf")):
        point = first(found, "zero_hopf")
        for key, value in zip(
            ("k", "D", "omega"), (*point.parameter, point.frequency), strict=True
        ):
            agrees(value, entry("zero_hopf.theta=1"), key)
    for theta in (0, 1):
        found = jm.branch(MODEL.with_params(theta=theta, D=0.05), None, "k", (1, 10))
        antiphase = curve(found, "hopf", 1, 0.01)
        agrees(antiphase.values[-1, 1], entry(f"H_s_minus.theta={theta}"), "D")
        agrees(antiphase.frequencies[-1], entry(f"H_s_minus.theta={theta}"), "omega")


def test_prey_invade_the_boundary_cycle_on_tc_b():
    *_, edge = diagram(1.3)
    cycles = edge.switch(first(edge, "hopf"))
    point = first(cycles, "branch")
    assert point.criticality == "transcritical"
    curve = cycles.follow(point, "D", (1.2, 1.4))
    for (k, D), state in zip(curve.values[[0, -1]], curve.states[[0, -1]], strict=True):
        # The invader's mean growth over SciPy's own cycle is 1 less the mean of the predator.
        empty, times = state[0].argmin(), np.linspace(0, 20, 4001)
        path = scipy_run(predation(ring_matrix(2), k=k, D=D, theta=1), state, times)
        predator = CubicSpline(times, path[:, 1, empty])
        gap = np.where(times > 5, abs(path - state).sum((1, 2)), np.inf)
        entry_, near = abs(path[1] - state).argmax(), times[gap.argmin()]
        period = root(
            CubicSpline(times, (path - state).reshape(-1, 4)[:, entry_]), near - 0.02, near + 0.02
        )
        assert predator.integrate(0, period) / period == pytest.approx(1, abs=1e-7)
