import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import agrees, logistic, references

import jaxmeta as jm

LOGISTIC = logistic(kind=jm.Map, r=4.0)
LINEAR = jm.Model(
    ("a", "b", "c"), jm.Flow(lambda x, p: p.m @ jnp.stack(x)), params={"m": np.eye(3)}, signed=True
)


@given(st.integers(0, 10**6))
def test_a_linear_flow_has_its_eigenvalues_as_exponents(seed):
    rng = np.random.default_rng(seed)
    rates, basis = (
        np.cumsum(-rng.uniform(0.3, 1, 3)) + 0.7,
        np.eye(3) + 0.3 * rng.uniform(-1, 1, (3, 3)),
    )
    model = LINEAR.with_params(m=basis @ np.diag(rates) @ np.linalg.inv(basis))
    found = jm.lyapunov(model, (0, 0, 0), 100, transient=100, count=3)
    np.testing.assert_allclose(found.exponents, rates, atol=1e-6)


def test_decay_does_not_drift_to_zero():
    found = jm.lyapunov(jm.Model(["n"], jm.Flow(lambda x, p: -x.n)), [0.5], 1e4, transient=0)
    assert found.exponents[0] == pytest.approx(-1, abs=1e-9)


def test_the_logistic_map():
    def run(r, x0):
        return jm.lyapunov(LOGISTIC.with_params(r=r), [x0], 100_000, transient=10, history=40)

    found = run(4, 0.3)
    assert abs(found.exponents[0] - np.log(2)) < 3 * found.error[0] < 1e-3
    assert (found.history.shape, found.times[-1]) == ((40, 1), 100_010)
    assert found.history[-1] == found.exponents
    assert (run(2, 0.5).exponents[0], run(2, 0.5).status) == (-np.inf, 0)
    assert run(4, 0.5).exponents[0] == pytest.approx(np.log(4))
    with pytest.warns(jm.JaxmetaWarning, match="DIVERGED"):
        assert np.isnan(run(4.1, 0.3).exponents[0])
    slope = jax.grad(
        lambda r: jm.lyapunov(LOGISTIC.with_params(r=r), [0.3], 99, transient=200).exponents[0]
    )
    assert slope(2.5) == pytest.approx(2)


def test_the_error_is_the_spread_between_runs():
    found = jm.sweep(
        lambda m, x0: jm.lyapunov(m, x0, 4000),
        LOGISTIC.with_params(r=3.9),
        {"x0": np.linspace(0.1, 0.45, 200)},
    )
    assert found.error.mean() == pytest.approx(found.exponents.std().item(), rel=0.2)


def convection(x, p):
    return 10 * (x.y - x.x), x.x * (p.rho - x.z) - x.y, x.x * x.y - 8 / 3 * x.z


LORENZ = jm.Model(
    ("x", "y", "z"), jm.Flow(convection), jm.Emigration(0.25), params={"rho": 28}, signed=True
)


def test_a_spectrum_sums_to_the_mean_divergence():
    model = LORENZ.with_space(jm.ring(2))
    found = jm.lyapunov(model, (1, 1, 20), 1000, count=6)
    assert found.exponents.sum() == pytest.approx(-2 * (11 + 8 / 3) - 3 * 0.5, abs=1e-5)
    np.testing.assert_allclose(
        found.exponents, [0.906, 0.406, 0, -0.5, -14.572, -15.072], atol=0.02
    )


def test_master_stability_judges_any_network():
    plane = (np.linspace(-2, 0, 41)[:, None] + 1j * np.linspace(0, 1, 21)[None]).ravel()
    model = LOGISTIC.with_params(m=0.45)
    master = jm.synchrony(model, [0.3], 20_000, connectivity=plane)
    np.testing.assert_allclose(
        master.exponents, master.flat_exponent + np.log(abs(1 + 0.45 * plane)), atol=1e-10
    )
    directed = jm.network(np.roll(np.eye(3), 1, 1))
    for space, stable in [(jm.complete(3), True), (jm.ring(8), False), (directed, False)]:
        wanted = np.log(2 * abs(1 + 0.45 * space.connectivity()))
        np.testing.assert_allclose(master.on(space).exponents, wanted, atol=5e-3)
        assert master.on(space).stable == stable
    real = jm.synchrony(model.with_space(jm.chain(3)), [0.3], 20_000)
    with pytest.raises(ValueError, match="beyond the connectivity"):
        real.on(directed)


def test_transverse_exponents_of_a_chaotic_flow_over_patch_counts():
    found = jm.sweep(
        lambda m: jm.synchrony(m, (1, 1, 20), 300),
        LORENZ.with_params(rho=28),
        {"patches": [1, 2, 5]},
    )
    np.testing.assert_allclose(
        found.exponents, found.flat_exponent + 0.25 * found.connectivity, atol=1e-5
    )
    np.testing.assert_allclose(found.flat_exponent, 0.906, atol=0.06)
    assert found.stable.values.tolist() == [True, False, False]


def test_silva_giordani_figure_3():
    for entry in references("silva-giordani/fig3"):
        p = entry.params
        model = jm.catalogue.hierarchical_ricker(
            r1=p["r1"], r2=p["r2"], beta=p["beta"][0], midpoint2=p["midpoint"][1]
        )
        found = jm.attractor(model, p["x0"], 120_000, transient=p["transient"])
        agrees(found.exponent, entry, "lyapunov")
        assert found.patterned
        if entry.value["period"]:
            assert found.exponent == pytest.approx(entry.value["lyapunov"], abs=1e-9)
            assert (found.kind, found.period) == (jm.Motion.PERIODIC, entry.value["period"])
            assert abs(np.array(entry.value["cycle"]) - found.state[None]).max((1, 2)).min() < 1e-6
        else:
            assert found.kind == jm.Motion.CHAOTIC


def test_silva_giordani_figure_6():
    entries = references("silva-giordani/fig6.beta=")

    def analysis(m):
        found = jm.attractor(m, entries[0].params["x0"], 200_000)
        young = jm.simulate(m, found.state, np.arange(5000)).densities[:, 0]
        return {
            "kind": found.kind,
            "period": found.period,
            "lyapunov": found.exponent,
            "x1_min": young.min(),
            "x1_max": young.max(),
        }

    found = jm.sweep(
        analysis, jm.catalogue.age_structured(), {"beta": [e.params["beta"] for e in entries]}
    )
    assert found.kind.values.tolist() == [1, 2, 2, 2, 3, 3, 4]
    for entry in entries:
        for key, wanted in entry.value.items():
            if wanted is not None:
                agrees(found[key].sel(beta=entry.params["beta"]), entry, key)
    # Without chaos there is no sampling error, only an end effect of order 1 / duration.
    for entry in entries[:-1]:
        member, wanted = found.sel(beta=entry.params["beta"]), entry.value
        assert member.lyapunov.item() == pytest.approx(wanted["lyapunov"], abs=5e-6)
        if wanted["period"]:
            assert member.lyapunov.item() == pytest.approx(wanted["lyapunov"], abs=1e-6)
            assert member.x1_max.item() == pytest.approx(wanted["x1_max"], abs=1e-6)


def test_every_kind_of_map_and_the_share_of_starts():
    found = jm.sweep(
        lambda m, seed: jm.attractor(m, jm.random_start(m, 0, 1, seed=seed), 2000),
        logistic(jm.ring(2), jm.Map, m=0.01),
        {"r": [0.5, 2.5, 3.2, 3.95, 4.5], "seed": range(40)},
    )
    shares = jm.attractor_shares(found, "seed")
    kinds = shares.sum("pattern").idxmax("kind").values.tolist()
    assert kinds == ["extinct", "fixed", "periodic", "chaotic", "diverged"]
    np.testing.assert_allclose(shares.sum(("kind", "pattern")), 1)
    assert (shares.sel(r=3.2, kind="periodic") > 0.2).all()


def two_clocks(x, p):
    first, second = p.a - x.u**2 - x.v**2, p.b - x.y**2 - x.z**2
    return first * x.u - x.v, first * x.v + x.u, second * x.y - p.w * x.z, second * x.z + p.w * x.y


CLOCKS = jm.Model(
    "u v y z".split(), jm.Flow(two_clocks), params={"a": 1, "b": 1, "w": 1}, signed=True
)


def test_exponents_at_and_near_zero():
    # A running clock gives 0 and -2a; one at rest gives b twice.
    b = np.array([-1e-2, -1e-5, 1e-5])
    found = jm.sweep(
        lambda m, y0: jm.lyapunov(m, (1, 0, y0, 0), 200, transient=50, count=4),
        CLOCKS.with_params(w=2**0.5),
        points={"b": [*b, 0.25], "y0": [0, 0, 0, 0.5]},
    )
    wanted = [sorted([0, rate, rate, -2], reverse=True) for rate in b] + [[0, 0, -0.5, -2]]
    # Close exponents take a time of 1 / gap to part, but their sum is right from the start.
    sums = found.exponents[:, :3].sum("exponent")
    np.testing.assert_allclose(sums, np.sum(wanted, 1) + 2, atol=1e-6)
    np.testing.assert_allclose(found.exponents[1:3], wanted[1:3], atol=1e-5)
    np.testing.assert_allclose(found.exponents[3], wanted[3], atol=1e-6)


def test_a_tiny_exponent_keeps_its_sign_and_size():
    for rate in (-1e-6, 0, 1e-6):
        found = jm.lyapunov(
            LINEAR.with_params(m=np.diag([rate, -1, -2])), (0, 0, 0), 100, transient=100, count=3
        )
        assert found.exponents[0] == pytest.approx(rate, abs=1e-10)


def test_every_kind_of_flow():
    points = {"a": [-1, 1, 1, 1, -0.01], "b": [-1, -1, 1, 1, -1], "w": [1, 1, 1.5, 2**0.5, 1]}
    found = jm.sweep(lambda m: jm.attractor(m, (1, 0, 1, 0), 400), CLOCKS, points=points)
    assert found.kind.values.tolist() == [1, 2, 2, 3, jm.Motion.UNSETTLED]
    np.testing.assert_allclose(found.period[1:3], [2 * np.pi, 4 * np.pi], rtol=1e-6)
    found = jm.sweep(lambda m: jm.attractor(m, (1, 1, 20), 200), LORENZ, {"rho": [10, 28, 160]})
    assert found.kind.values.tolist() == [jm.Motion.FIXED, jm.Motion.CHAOTIC, jm.Motion.PERIODIC]
