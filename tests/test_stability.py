import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import fsolve
from support import chain_matrix, jacobian, logistic, predation, ring_matrix, spectra_differ

import jaxmeta as jm


def rows(matrix, x):
    return [sum(matrix[i, j] * (x[j] - 1) for j in range(len(x))) for i in range(len(x))]


def community(x, p):
    return [u * rate for u, rate in zip(x, rows(p.a, x), strict=True)]


def generation(x, p):
    return [u + change for u, change in zip(x, community(x, p), strict=True)]


def leaving(x, p):
    return [p.m[i] / (2 + r + r**2) for i, r in enumerate(rows(p.b, x))]


def again(x, p):
    return [1 / (2 + r + r**2) for r in rows(p.b.T, x)]


def three_jumps(x, p, jump):
    sent = [a * b for a, b in zip(leaving(x, p), x, strict=True)]
    return [a - b for a, b in zip(jump(jump(jump(sent))), sent, strict=True)]


RULES = {
    "one": jm.Emigration(leaving),
    "two": jm.DoubleJump(leaving, again),
    "own": jm.Movement(three_jumps),
}


def whole_system(x, p, q, rule, is_map):
    """The same equations in NumPy, with a matrix for each species."""

    def jump(u):
        return np.einsum("si,sij->sj", u, q)

    local = np.array(generation(x, p) if is_map else community(x, p))
    x = local if is_map else x
    sent = np.array(leaving(x, p)) * x
    if rule == "own":
        return local + jump(jump(jump(sent))) - sent
    more = np.array(again(x, p)) * jump(sent) * (rule == "two")
    return local + jump(sent) - sent + jump(more) - more


def shuffles(rng, n):
    """A random directed network that keeps an even population even."""
    return sum(w * np.eye(n)[rng.permutation(n)] for w in rng.dirichlet(np.ones(6)))


@functools.cache
def random_family(k, rule, is_map):
    params = {"a": np.eye(k), "b": np.eye(k), "m": np.ones(k)}
    local = jm.Map(generation) if is_map else jm.Flow(community)
    return jm.Model([f"s{i}" for i in range(k)], local, RULES[rule], None, params)


def random_member(rng, k, rule, is_map):
    p = type(
        "P", (), {"a": rng.normal(size=(k, k)), "b": rng.normal(size=(k, k)), "m": rng.random(k)}
    )
    return random_family(k, rule, is_map).with_params(a=p.a, b=p.b, m=p.m), p


@pytest.mark.parametrize(
    ("k", "rule", "is_map"),
    [(1, "own", True), (2, "two", True), (4, "two", False), (3, "one", False)],
)
@given(seed=st.integers(0, 10**6))
def test_modes_have_the_eigenvalues_of_the_full_jacobian(k, rule, is_map, seed):
    rng = np.random.default_rng(seed)
    model, p = random_member(rng, k, rule, is_map)
    q = shuffles(rng, 6)
    q = (q + q.T) / 2 if k == 3 else q
    # The network's own eigenvalues are passed in, so that one compilation serves every example.
    values = jm.network(q).connectivity().astype(float if k == 3 else complex)
    found = jm.stability(model, np.full(k, 1.05), connectivity=values)
    full = jacobian(lambda x: whole_system(x, p, np.array([q] * k), rule, is_map), np.ones((k, 6)))
    wanted = np.linalg.eigvals(full)
    assert spectra_differ(found.eigenvalues, wanted) < 1e-9
    assert found.leading_growth == pytest.approx(
        (np.log(abs(wanted)) if is_map else wanted.real).max()
    )


DIRECTED = shuffles(np.random.default_rng(1), 5)


@pytest.mark.parametrize(
    ("spaces", "matrices", "method"),
    [
        ([jm.network(DIRECTED)] * 2, [DIRECTED] * 2, "modes"),
        ([jm.network(DIRECTED, loss=0.05)] * 2, [0.95 * DIRECTED] * 2, "modes"),
        (
            [jm.ring(5), jm.ring(5, stay=0.5)],
            [ring_matrix(5), (np.eye(5) + ring_matrix(5)) / 2],
            "modes",
        ),
        ([jm.chain(5), jm.network(DIRECTED)], [chain_matrix(5), DIRECTED], "full"),
    ],
)
def test_spaces_give_the_full_spectrum_and_the_leading_shape(spaces, matrices, method):
    model, p = random_member(np.random.default_rng(5), 2, "two", False)
    found = jm.stability(model.with_space(dict(zip(model.species, spaces, strict=True))), (1, 1))
    x = np.asarray(found.equilibrium).reshape(2, -1) * np.ones(5)
    system = functools.partial(whole_system, p=p, q=np.array(matrices), rule="two", is_map=False)
    values, vectors = np.linalg.eig(jacobian(system, x))
    assert found.method == method
    assert abs(system(x)).max() < 1e-13
    assert spectra_differ(found.eigenvalues, values) < 1e-12
    leading, shape = vectors[:, values.real > values.real.max() - 1e-9], np.ravel(found.shape)
    np.testing.assert_allclose(leading @ np.linalg.lstsq(leading, shape)[0], shape, atol=1e-9)
    assert abs(shape).max() == 1


def test_unequal_patches_use_the_true_equilibrium_and_say_so():
    k = np.array([3.0, 4.0, 6.0])
    found = jm.stability(
        jm.catalogue.rosenzweig_macarthur(jm.chain(3), k=jm.per_patch(k)), (1.3, 1.2)
    )
    field = predation(chain_matrix(3), k=k)
    x = fsolve(lambda v: field(0, v.reshape(2, 3)).ravel(), np.ones(6), xtol=1e-13).reshape(2, 3)
    assert (found.method, found.reason) == ("full", "k differs by patch")
    np.testing.assert_allclose(found.equilibrium, x, atol=1e-10)
    assert (
        spectra_differ(found.eigenvalues, np.linalg.eigvals(jacobian(lambda x: field(0, x), x)))
        < 1e-9
    )


def test_a_small_perturbation_grows_at_the_predicted_rate_in_the_predicted_mode():
    model = jm.catalogue.levin_segel(jm.chain(4))
    found = jm.stability(model)
    x = found.equilibrium[:, None]
    run = jm.simulate(model, x + 1e-7 * found.shape, [0, 30, 60], rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(
        run.densities[-1] - x, 1e-7 * found.shape * np.exp(60 * found.leading_growth), rtol=1e-3
    )
    assert found.verdict == jm.Verdict.STATIONARY
    assert jm.mode_shares(run).shares[0, found.leading_mode] == pytest.approx(1)


def test_gradients_of_growth_pass_through_the_equilibrium():
    def growth(k):
        return jm.stability(jm.catalogue.rosenzweig_macarthur(k=k), (1.0, 1.0)).leading_growth

    # Half the trace: 0.2 - 14 / (15 k).
    slopes = jax.jit(jax.value_and_grad(jax.grad(growth)))(4.0)
    np.testing.assert_allclose(slopes, [14 / 15 / 16, -28 / 15 / 64], rtol=1e-6)


def test_a_negative_or_extinct_equilibrium_is_never_coexistence():
    model, ks = jm.catalogue.rosenzweig_macarthur(), np.array([0.5, 1.0, 4 / 3, 1.5, 4.0, 9.0])
    guesses = 10 ** np.random.default_rng(0).uniform(-3, 2, (40, 2))
    with pytest.warns(jm.JaxmetaWarning, match="120 of 240 members failed"):
        found = jm.sweep(
            lambda m, guess: jm.stability(m, guess), model, {"k": ks, "guess": guesses}
        )
    assert (found.status[:3] != 0).all()
    assert not found.stable[:3].any()
    assert not found.dispersal_driven[:3].any()
    assert found.equilibrium[:3].isnull().all()
    np.testing.assert_allclose(found.equilibrium[3:, :, 0], 4 / 3)


def test_extinction_is_reported_unless_it_was_asked_for():
    model = jm.catalogue.rosenzweig_macarthur(k=1.0)
    boundary = jm.stability(model, (0.8, 0))
    assert boundary.stable
    np.testing.assert_allclose(boundary.equilibrium, [1, 0])
    with pytest.warns(jm.JaxmetaWarning, match="NEGATIVE_DENSITY"):
        assert jm.stability(model).verdict == jm.Verdict.FAILED
    with pytest.warns(jm.JaxmetaWarning, match="EXTINCT"):
        jm.stability(jm.Model(["n"], jm.Flow(lambda x, p: -x.n)), [1.0])


def test_verdicts():
    assert jm.stability(jm.catalogue.lotka_volterra()).verdict == jm.Verdict.NEUTRAL
    assert jm.stability(jm.catalogue.rosenzweig_macarthur(k=6)).verdict == jm.Verdict.UNSTABLE_ALONE
    assert jm.stability(jm.catalogue.disperser_pool()).verdict == jm.Verdict.OSCILLATORY
    flip = jm.stability(jm.catalogue.age_structured())
    assert (flip.verdict, flip.frequency, flip.dispersal_driven) == (jm.Verdict.FLIP, np.pi, True)
    superstable = jm.stability(logistic(kind=jm.Map, r=2.0), [0.5])
    assert (superstable.leading_growth, superstable.stable) == (-np.inf, True)


def test_a_rough_guess_keeps_to_the_nearer_of_two_equilibria():
    def growth(x, p):
        return p.rain - x.w - x.w * x.n**2, x.w * x.n**2 - 0.45 * x.n

    model, rain = (
        jm.Model(["w", "n"], jm.Flow(growth), params={"rain": 1}),
        np.linspace(0.95, 2.5, 50),
    )
    found = jm.sweep(lambda m: jm.stability(m, (0.2, 3)), model, {"rain": rain})
    np.testing.assert_allclose(found.equilibrium[:, 1], (rain + np.sqrt(rain**2 - 0.81)) / 0.9)
