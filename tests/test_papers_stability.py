"""The papers' results on equilibria."""

from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import agrees, reference, references, root, spectra_differ

import jaxmeta as jm
from jaxmeta import catalogue


def growth(model, mode=slice(1, None), **params):
    return float(np.max(np.asarray(jm.stability(model.with_params(**params)).growth)[mode]))


POOL = catalogue.disperser_pool()


def test_pool_equilibrium_growth_and_hopf_point():
    found = jm.stability(POOL, (3, 1, 3))
    agrees(found.equilibrium, reference("jansen-lloyd/pool.equilibrium"), "HPQ")
    agrees(found.eigenvalues[0], reference("jansen-lloyd/pool.equilibrium"), "eigenvalues")
    agrees(found.leading_growth + 1j * found.frequency, reference("jansen-lloyd/pool.growth"))
    hopf, entry = (
        root(lambda v: growth(POOL, 0, T_h=v), 0.1, 0.3),
        reference("jansen-lloyd/pool.one_patch_hopf"),
    )
    agrees(hopf, entry, "T_h")
    agrees(jm.stability(POOL.with_params(T_h=hopf)).eigenvalues[0, 0].imag, entry, "omega")


def test_pool_window_and_hurwitz_polynomial():
    entry = reference("jansen-lloyd/pool.dispersal_window")
    tip = minimize_scalar(
        lambda m: root(lambda v: growth(POOL, T_h=v, m_Q=m), 0.17, 0.19),
        bracket=(0.1, 0.2, 0.4),
        tol=1e-7,
    )
    agrees(tip.fun, entry, "T_h_low")
    agrees(tip.x, entry, "m_Q_at_tip")
    x = [0.0, 0.5, 1.0]
    a = np.array([np.poly(jm.stability(POOL.with_params(m_Q=m)).eigenvalues[1]).real for m in x]).T
    agrees(np.polyfit(x, a[3] - a[1] * a[2], 2), reference("jansen-lloyd/pool.UVW"))


@pytest.mark.parametrize(
    ("name", "space"), [("chain2", jm.chain(2)), ("chain3", jm.chain(3)), ("weisser2", jm.ring(2))]
)
def test_pool_unstable_rates(name, space):
    model = POOL.with_space(space)
    ends = [root(lambda m: growth(model, m_Q=m), *span) for span in [(0.01, 0.1), (0.2, 2)]]
    agrees(ends, reference(f"jansen-lloyd/pool.unstable_m_Q.{name}"))


def test_pool_on_the_infinite_chain():
    def infinite(m):
        return jm.stability(POOL.with_params(m_Q=m), connectivity=-np.geomspace(1e-7, 2, 200))

    agrees(
        [root(lambda m: infinite(m).leading_growth, 0.01, 0.1)],
        reference("jansen-lloyd/pool.unstable_m_Q.chain_infinite"),
    )
    assert all(infinite(m).dispersal_driven for m in np.geomspace(0.04, 1e5, 20))


def test_pool_cases_that_the_printed_criterion_gets_wrong():
    agrees(
        growth(POOL, 0, T_h=0.49),
        reference("jansen-lloyd/pool.W_negative_yet_unstable"),
        "one_patch_abscissa",
    )
    entry = reference("jansen-lloyd/pool.eq13_not_necessary")
    found = jm.stability(POOL.with_params(**{k: v for k, v in entry.params.items() if k != "n"}))
    agrees(found.growth[0], entry, "one_patch_abscissa")
    agrees(found.eigenvalues[1, 0], entry, "chain_leading")


def test_double_jump_threshold_and_spectrum():
    model = catalogue.competition_double_jump()
    agrees(root(lambda v: growth(model, theta=v), 1, 20), reference("double-jump/fig3.theta_c"))
    rule = jm.DoubleJump(
        ("m1", "m2"), lambda x, p: (0.2 + 0.3 * x.u + 0.5 * x.v**2, 0.1 + 0.6 * x.u + 0.2 * x.v)
    )
    found = jm.stability(
        jm.Model(model.species, model.local, rule, jm.chain(5), model.params), (0.4, 0.6)
    )
    agrees(np.sort(np.ravel(found.eigenvalues))[::-1], reference("double-jump/spectrum_chain5"))


def test_double_jump_neutral_curves():
    model = jm.Model(
        ("u", "v"),
        jm.Flow(lambda x, p: (x.u - 2 * x.v + 1, 1.5 * (x.u - x.v))),
        jm.DoubleJump((0.2, "m2"), ("phi1", "phi2")),
        jm.ring(2, stay=0.5),
        {"m2": 1, "phi1": 0, "phi2": 0},
        guess=(1, 1),
    )
    for entry in references("double-jump/fig1.neutral_m2"):
        for key in entry.value:
            fixed = {"phi1": int(key[5]), "phi2": int(key[-1]), "stay": entry.params["Q"][0][0]}
            agrees(root(lambda m: growth(model, m2=m, **fixed), 0.5, 10), entry, key)


def test_levin_segel_threshold_and_its_stabilisation():
    model = catalogue.levin_segel(jm.chain(2))
    for entry in references("double-jump/levin_segel.ratio"):
        fixed = {k: entry.params[k] for k in ("a", "e", "b1", "b2", "c")}
        least = minimize_scalar(
            lambda m1: root(lambda m: growth(model, m1=m1, m2=m, **fixed), 0.1, 100) / m1,
            bracket=(0.05, 0.08, 0.11),
            tol=1e-6,
        )
        agrees(least.fun, entry, "min_m2_over_m1")
    agrees(
        growth(model, slice(None), m1=0.5, m2=25),
        reference("double-jump/levin_segel.6_5_not_sufficient"),
    )
    entry, model = (
        reference("double-jump/levin_segel.stabilised"),
        catalogue.levin_segel_double_jump(),
    )
    agrees(jm.stability(model, (1, 1)).equilibrium, entry, "equilibrium")
    agrees(growth(catalogue.levin_segel()), entry, "growth_standard_phi0")
    agrees(growth(model, theta=0), entry, "growth_theta0")
    agrees(growth(model, slice(None), theta=1), entry, "growth_theta1")
    agrees(root(lambda v: growth(model, theta=v), 0, 100), entry, "theta_c")


def with_jacobian(a, m=1.0, sigma2=1.0):
    """Two species at (1, 1) with the Jacobian a, as in the thesis's chapter 3."""
    (a11, a12), (a21, a22) = a
    return catalogue.competition(
        a1=-a11 - a12,
        b1=-a11,
        c1=-a12,
        a2=-a21 - a22,
        b2=-a21,
        c2=-a22,
        m1=sigma2,
        m2=m * sigma2,
        beta=0,
    )


def test_thesis_chapter_3():
    entry = reference("huang-thesis/ch3.fig3_1")
    model = with_jacobian(entry.params["a"])
    agrees(jm.stability(model).eigenvalues[0], entry, "local_eigenvalues")
    agrees(root(lambda v: growth(model, beta=v), 0, 50), entry, "beta_c_alpha0")
    agrees(root(lambda v: growth(model, alpha=v, beta=v), 0, 9), entry, "alpha_eq_beta_c")
    agrees(
        -root(lambda v: growth(catalogue.mutualism(), alpha=v, beta=v), -9, 0),
        entry,
        "alpha_eq_beta_c",
    )
    entry = reference("huang-thesis/ch3.fig3_2_printed")
    agrees(jm.stability(with_jacobian(entry.params["a"])).eigenvalues[0], entry)
    entry = reference("huang-thesis/ch3.fig3_2_repaired")
    model = with_jacobian(entry.params["a"], 10, 0.4)
    agrees(growth(model), entry, "growth_alpha_beta_0")
    agrees(root(lambda v: growth(model, beta=v), -1, 0), entry, "beta_c_alpha0")
    agrees(root(lambda v: growth(model, alpha=v), 0, 2), entry, "alpha_c_beta0")


@pytest.mark.parametrize(
    ("build", "signs"),
    [
        (catalogue.competition, (1, 1)),
        (catalogue.mutualism, (-1, -1)),
        (catalogue.levin_segel, (1, -1)),
    ],
)
def test_proposition_3_3(build, signs):
    rates = np.geomspace(0.02, 20, 12)

    def analysis(m, strength):
        return jm.stability(m.with_params(alpha=signs[0] * strength, beta=signs[1] * strength))

    found = jm.sweep(
        analysis,
        build(jm.chain(6)),
        {"strength": [0.0, 0.1, 1.0, 2000.0], "m1": rates, "m2": rates},
        keep=["stable"],
    ).stable.values
    if signs[0] == signs[1]:
        assert found[0].all()
        assert not found[-1].any()
    else:
        assert 0 < found[0].mean() < 1
        assert (found[1:] >= found[:-1]).all()
        assert found[-1].all()


def test_silva_giordani_equation_11():
    rng, n = np.random.default_rng(0), 1500
    points = {
        "r1": rng.uniform(0.05, 2.5, n),
        "r2": rng.uniform(0.05, 6, n),
        "mubar": rng.random(n),
        "beta": rng.uniform(-30, 30, n),
    }
    found = jm.sweep(
        jm.stability, catalogue.hierarchical_ricker(midpoint2=0.4), points=points, keep=["stable"]
    )
    gamma, wanted = 1 - np.cos(4 * np.pi / 5), True
    for x, r in [(1, points["r1"]), (0.4, points["r2"])]:
        slope = points["mubar"] * (0.5 + points["beta"] * x / 4)
        factor = np.where(slope < 0, 1 - gamma * slope, np.maximum(1, gamma * slope - 1))
        wanted &= abs(1 - r * x) * factor < 1
    assert 0.1 < wanted.mean() < 0.9
    np.testing.assert_array_equal(found.stable, wanted)


def juveniles_move(m, m1, H, slope):
    """Half of the juveniles leave at equilibrium, and their number has this slope."""
    x1 = H * jnp.exp(-H)
    changed = m.with_params(
        g1=m1 * jnp.exp(H), g2=2 * (1 - m1) * jnp.exp(H), midpoint1=x1, beta=(4 * slope - 2) / x1
    )
    return jm.stability(changed)


def test_silva_giordani_figure_8():
    model = catalogue.age_structured(p1=0.5, alpha=1, mubar1=1, mubar2=0)
    for entry in references("silva-giordani/fig8"):
        ends = [
            root(lambda s: juveniles_move(model, entry.params["m1"], 1.5, s).leading_growth, *span)
            for span in [(-9, 0), (1, 9)]
        ]
        agrees(ends, entry)
    found = jm.sweep(
        juveniles_move,
        model,
        {"m1": [0.5, 0.8, 1], "H": np.linspace(0.05, 3.3, 30), "slope": np.linspace(-4, 5, 31)},
        keep=["stable"],
    )
    # Jury's conditions on eq. 28, for the flat mode and the fastest.
    wanted = True
    for gain in (1 - found.H, (1 - found.H) * (1 - 1.5 * found.slope)):
        wanted = (
            wanted & (gain < 1) & (gain * (1 - 2 * found.m1) < 1) & (abs(gain * (1 - found.m1)) < 1)
        )
    assert (found.stable == wanted).all()


def test_age_classes():
    model = catalogue.age_structured(
        classes=3, g1=1, g2=3, g3=4, p1=0.6, p2=0.5, alpha=1, mubar3=0.5, beta=2
    )
    agrees(
        np.sort(abs(np.ravel(jm.stability(model).eigenvalues)))[::-1],
        reference("silva-giordani/age3.moduli"),
    )
    entry, model = reference("silva-giordani/fig6.beta_star"), catalogue.age_structured()
    agrees(
        [root(lambda b: growth(model, beta=b), *span) for span in [(-60, 0), (0, 60)]],
        entry,
        "all_crossings_in_pm60",
    )
    assert (
        spectra_differ(
            jm.stability(model.with_params(beta=entry.value["beta_star"])).eigenvalues[1, 0], -1
        )
        < 1e-8
    )


@pytest.mark.parametrize(
    "name", [n for n in catalogue.__all__ if "Equilibrium:" in getattr(catalogue, n).__doc__]
)
def test_each_catalogue_equilibrium_solves_its_equations(name):
    base = getattr(catalogue, name)()
    p = type("P", (dict,), {"__getattr__": dict.get})(
        {k: float(v) * (1 + 0.01 * i) for i, (k, v) in enumerate(base.params.items())}
    )
    x = np.array(base.guess.function(p), float)
    state = namedtuple("X", base.species)(*x)
    np.testing.assert_allclose(
        np.array(base.local.rule.function(state, p)), x * isinstance(base.local, jm.Map), atol=1e-13
    )
    assert "Source:" in getattr(catalogue, name).__doc__
