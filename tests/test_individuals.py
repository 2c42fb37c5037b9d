"""Demographic noise and extinction, against exact answers. Tolerances are 4 standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from test_noise import RICKER, replicates

import jaxmeta as jm
from jaxmeta._numerics.counts import binomial, poisson
from jaxmeta._numerics.random_numbers import Stream

DRAWS = 20_000


@jax.jit
def drawn(mean, trials, chance):
    keys, ones = Stream(np.uint32(1), np.uint32(2)).at(np.arange(DRAWS)), jnp.ones(DRAWS)
    return poisson(keys, mean * ones), binomial(keys, trials * ones, chance * ones)


def fits(counts, law):
    """A chi-squared test on classes of about equal chance, and on both tails."""
    edges = np.unique(law.ppf([0.001, *np.linspace(0.02, 0.98, 25), 0.999]))
    expected = len(counts) * np.diff([0, *law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    statistic = ((seen - expected) ** 2 / np.maximum(expected, 1)).sum()
    return not (counts % 1).any() and scipy.stats.chi2.sf(statistic, len(edges)) > 1e-4


@pytest.mark.parametrize("mean", [1e-6, 1e-3, 0.7, 12, 70, 99.9, 100.1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("chance", [0.001, 0.5, 0.9])
def test_samplers_follow_their_distributions(mean, chance):
    trials = np.ceil(mean / chance)
    counts, successes = map(np.asarray, drawn(float(mean), trials, chance))
    assert fits(counts, scipy.stats.poisson(mean))
    assert fits(successes, scipy.stats.binom(int(trials), chance))


@given(st.floats(), st.integers(0, 2**52), st.floats(0, 1, allow_subnormal=False))
def test_samplers_end_and_stay_in_range(mean, trials, chance):
    counts, successes = map(np.asarray, drawn(mean, float(trials), chance))
    assert ((successes >= 0) & (successes <= trials)).all()
    if 0 <= mean < 1e300:
        assert (abs(counts - mean) <= 8 * mean**0.5 + 8 + 1e-15 * mean).all()


def losses(model, x0, duration, count, **options):
    return jm.sweep(
        lambda m, seed: jm.extinction(m, x0, duration, seed=seed, **options),
        model,
        {"seed": range(count)},
        progress=False,
    )


def test_a_branching_process_dies_out_as_its_generating_function_says():
    model = jm.Model("n", jm.Map(lambda x, p: 1.5 * x.n), noise=jm.Demographic())
    found = losses(model, 1, 45, 10_000)
    risk = jm.extinction_risk(found, [1, 2, 45], level=0.9999).sel(species="n")
    ever = scipy.optimize.brentq(lambda q: np.exp(1.5 * (q - 1)) - q, 0, 0.9)
    exact = np.array([np.exp(-1.5), np.exp(1.5 * (np.exp(-1.5) - 1)), ever])
    assert (risk.low < exact).all() and (exact < risk.high).all()
    interval = scipy.stats.binomtest(int((~found.censored).sum()), 10_000).proportion_ci()
    by_the_end = jm.extinction_risk(found)
    np.testing.assert_allclose([by_the_end.low.item(), by_the_end.high.item()], interval)
    with pytest.raises(ValueError, match="runs end at 45"):
        jm.extinction_risk(found, 46)


def test_the_mean_time_to_extinction_is_that_of_the_markov_chain():
    model = jm.Model("n", RICKER, params={"r": 0.8}, noise=jm.Demographic(4))
    n = np.arange(1, 60)
    chain = scipy.stats.poisson.pmf(n[None], (n * np.exp(0.8 * (1 - n / 4)))[:, None])
    exact = np.linalg.solve(np.eye(59) - chain, np.ones(59))[3]
    found = losses(model, 1, 2000, 10_000)
    assert not found.censored.any()
    assert found.time.mean() == pytest.approx(exact, abs=4 * found.time.std().item() / 100)


def test_first_passage_of_geometric_brownian_motion_allows_for_dips_between_steps():
    model = jm.Model(
        "n",
        jm.Flow(lambda x, p: 0.5 * x.n),
        None,
        jm.ring(2),
        noise=jm.Environmental(1, correlation=1),
    )
    risk = jm.extinction_risk(losses(model, 1, 2, 20_000, threshold=np.exp(-1)), level=0.9999)
    assert risk.low < 2 * scipy.stats.norm.cdf(-(0.5**0.5)) < risk.high


LEAKY = np.array([[0.1, 0.5, 0.2], [0, 0, 1], [0.3, 0.7, 0]])
SPACES = {
    "ring": (jm.ring(3), True),
    "complete": (jm.complete(4, stay=0.2), True),
    "absorbing": (jm.lattice(2, 3, edges="absorbing", neighbours=8, stay=0.1), False),
    "leaky": (jm.network(LEAKY, sizes=[1, 2, 4]), False),
    "landscape": (jm.landscape([0, 1, 3], [1, 2, 4], jm.kernels.Exponential(1.0)), True),
}


@pytest.mark.parametrize(("space", "closed"), SPACES.values(), ids=SPACES)
def test_individuals_land_as_the_densities_would_and_none_is_made_or_mislaid(space, closed):
    """Poisson offspring that move independently arrive as independent Poisson counts."""
    movement = jm.DoubleJump({"a": "m"}, 0.4)
    model = jm.Model(
        ["a", "b"], jm.Map(lambda x, p: x), movement, space, {"m": 0.6}, noise=jm.Demographic(8)
    )
    x0, capacity = (
        np.tile(np.arange(1.0, space.patches + 1) ** 2, (2, 1)),
        8 * np.asarray(space._sizes()),
    )
    found = jm.sweep(
        lambda m, seed: jm.simulate(m, x0, [0, 1], seed=seed),
        model,
        {"m": [0, 0.6], "seed": range(4000)},
        progress=False,
    )
    born, moved = found.densities.values[:, :, 1] * capacity
    for counts, mean in zip(moved[:, 0].T, jm.rates(model, x0)[0] * capacity, strict=True):
        assert fits(counts, scipy.stats.poisson(float(mean)))
    lost = born.sum(2) - moved.sum(2)
    assert (lost >= 0).all() and lost.any() != closed and (born == moved)[:, 1].all()


def test_large_sizes_approach_the_deterministic_run_and_padding_changes_nothing():
    movement = jm.Emigration(lambda x, p: 0.5 * x.n / (1 + x.n))
    model = jm.Model(
        "n", RICKER, movement, jm.chain(4), {"r": 0.5, "size": 1e2}, noise=jm.Demographic("size")
    )
    found = jm.sweep(
        lambda m, seed: jm.simulate(m, 0.2, [0, 5], seed=seed),
        model,
        {"patches": [4, 7], "size": [1e2, 1e5, 1e8], "seed": range(500)},
        progress=False,
    ).densities.values[0, :, :, 1, 0, :4]
    exact = jm.simulate(model.without_noise(), 0.2, [0, 5]).densities[1, 0]
    scaled = np.sqrt(
        ((found - np.asarray(exact)[None, None]) ** 2).mean((1, 2)) * np.array([1e2, 1e5, 1e8])
    )
    np.testing.assert_allclose(scaled, scaled[-1], rtol=0.13)
    np.testing.assert_allclose(
        jax.jit(lambda: jm.simulate(model, 0.2, [0, 5], seed=3))().densities[1, 0],
        found[0, 3],
        rtol=1e-14,
    )


def test_a_pulse_leaves_whole_individuals():
    model = jm.Model(
        "n",
        jm.Map(lambda x, p: 3.0),
        pulses=jm.Pulse(lambda x, p: x.n / 4, every=1),
        noise=jm.Demographic(),
    )
    counts = replicates(model, 1, [0, 1], 10_000)[:, 1]
    assert not (counts % 1).any() and counts.mean() == pytest.approx(
        0.75, abs=4 * counts.std() / 100
    )


def test_what_has_no_individuals_is_refused():
    whole, same = jm.Demographic(), jm.Map(lambda x, p: x)
    with pytest.raises(ValueError, match="births less deaths"):
        jm.Model("n", jm.Flow(lambda x, p: x), noise=whole)
    with pytest.raises(ValueError, match="chance of leaving"):
        jm.Model("n", same, jm.Movement(lambda x, p, jump: jump(x.n) - x.n), noise=whole)
    with pytest.raises(ValueError, match="threshold is missing"):
        jm.extinction(jm.Model("n", same, noise=jm.Environmental(1)), 1, 10, seed=0)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(
            lambda x: jm.simulate(
                jm.Model("n", same, noise=whole), x, [0, 1], seed=0
            ).densities.sum()
        )(1.0)


@pytest.mark.parametrize("kind", ["sparse landscape", "laplacian"])
def test_many_individuals_move_as_densities_do_on_sparse_spaces(kind):
    if kind == "laplacian":
        space = jm.laplacian(np.array([[0, 2, 1.0], [2, 0, 0], [1, 3, 0]]))
    else:
        places = np.random.default_rng(0).uniform(0, 100, (1200, 2))
        space = jm.landscape(places, 1 + np.arange(1200) % 2, jm.kernels.Gaussian(1.0))
        assert space._links() is not None
    model = jm.Model(
        "n",
        jm.Map(lambda x, p: x),
        jm.Emigration("m"),
        space,
        {"m": 0.2},
        noise=jm.Demographic(1e9),
    )
    x0 = 1 + np.arange(space.patches) % 3
    born, moved = (
        jm.simulate(model.with_params(m=m), x0, [0, 1], seed=1).densities[1] for m in (0, 0.2)
    )
    np.testing.assert_allclose(moved, jm.rates(model, x0), rtol=2e-4)
    assert np.rint((moved - born)[0] * 1e9 * space._sizes()).sum() == 0
