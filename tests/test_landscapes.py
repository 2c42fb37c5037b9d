"""Sparse and dense landscapes, and their capacity, against NumPy on every pair of patches."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import jaxmeta as jm
from jaxmeta.kernels import Exponential, Gaussian

N = 400


def scattered(seed, n=N):
    """Uneven patches: a clump, a thin scatter, a shared centre and one far from all."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (n, 2))
    places[: n // 10] = rng.normal(50, 2, (n // 10, 2))
    places[1], places[-1] = places[0], (300, 300)
    return places, rng.lognormal(-2, 1, n)


def chances(distances, areas, scale):
    """Of an exponential kernel, for individuals."""
    logs = np.log(areas) - distances / scale - np.diag(np.full(len(areas), np.inf))
    weights = np.exp(logs - logs.max(1, keepdims=True))
    return weights / weights.sum(1, keepdims=True)


PLACES, AREAS = scattered(0)
DISTANCES = cdist(PLACES, PLACES)
SPARSE = jm.landscape(PLACES, AREAS, Exponential(0.4), tolerance=1e-6)


def logistic(space):
    local = jm.Flow(lambda x, p: [x.n * (1 - x.n)])
    return jm.Model(["n"], local, jm.Emigration("D"), space, {"D": 0.5})


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.floats(0.05, 0.4), st.sampled_from([1e-2, 1e-6]))
def test_what_is_dropped_is_within_the_stated_bound(seed, scale, tolerance):
    places, areas = scattered(seed)
    space = jm.landscape(places, areas, Exponential(scale), tolerance=tolerance)
    left_out = chances(cdist(places, places), areas, scale) * ~space._links().toarray()
    assert 0 < left_out.sum(1).max() <= space.dropped <= tolerance


@pytest.mark.parametrize(
    ("places", "kernel", "options"),
    [
        (PLACES, Exponential(0.4), {}),
        (PLACES, Gaussian(1.0), {"normalise": False}),
        (PLACES[:, 0], jm.kernels.TopHat(0.3), {}),
        ((PLACES / 10 + (355, 50)) % 360 - (180, 0), Gaussian(1e4), {"geographic": True}),
    ],
    ids=["plane", "losses", "stranded on a line", "across the date line"],
)
def test_sparse_and_dense_landscapes_agree(places, kernel, options):
    sparse, dense = (jm.landscape(places, AREAS, kernel, tolerance=t, **options) for t in (1e-9, 0))
    links, u = sparse._links().toarray(), np.random.default_rng(0).uniform(size=N)
    assert links.mean() < 0.2 and dense._links() is None and repr(sparse) == repr(dense)
    matrix, values, landed = jax.jit(lambda s: (s.matrix(), s._link_values(), s.jump(u)))(sparse)
    errors = abs(matrix - np.asarray(dense.matrix())) * AREAS[None] / AREAS[:, None]
    assert errors.sum(1).max() <= 2 * sparse.dropped + 1e-12
    np.testing.assert_allclose(values, np.asarray(matrix)[links], rtol=1e-10, atol=1e-300)
    np.testing.assert_allclose(landed, u @ matrix, rtol=1e-12, atol=1e-300)


def test_a_large_dense_landscape_is_made_row_by_row():
    places, areas = scattered(1, 1100)
    space, u = jm.landscape(places, areas, Exponential(30.0)), np.linspace(0, 1, 1100)
    wanted = (u * areas) @ chances(cdist(places, places), areas, 30.0) / areas
    assert space.dropped == 0
    np.testing.assert_allclose(space.jump(u), wanted, rtol=1e-8)


def test_a_kernel_that_outgrows_its_links_is_never_silently_wrong():
    u = np.linspace(0, 1, N)

    def wanted(scale):
        return (u * AREAS) @ chances(DISTANCES, AREAS, scale) / AREAS

    def landed(scale, space=SPARSE):
        return logistic(space).with_params(scale=scale).space.jump(u)

    np.testing.assert_allclose(landed(0.55), wanted(0.55), atol=1e-4)
    np.testing.assert_allclose(jax.jit(landed)(9.0), wanted(9.0), rtol=1e-7)
    slope = (wanted(0.40001) - wanted(0.39999))[7] / 2e-5
    assert jax.grad(lambda scale: landed(scale)[7])(0.4) == pytest.approx(slope, rel=1e-4)
    too_wide = eqx.tree_at(lambda s: s.kernel.scale, SPARSE, jnp.asarray(3.0))
    assert too_wide.dropped > 1e-6 and np.isnan(too_wide.jump(u)).all()
    with pytest.warns(UserWarning, match="KERNEL_TOO_WIDE.*reach="):
        assert np.isnan(jm.metapopulation_capacity(too_wide).capacity)


def test_a_sweep_keeps_the_links_that_its_widest_kernel_needs():
    def change(model):
        assert model.space._links() is not None
        return {"change": jm.rates(model, np.ones((1, N)))[0]}

    swept = jm.sweep(change, logistic(SPARSE), {"scale": [0.2, 0.55]})
    for scale in (0.2, 0.55):
        arriving = AREAS @ chances(DISTANCES, AREAS, scale) / AREAS
        np.testing.assert_allclose(swept.change.sel(scale=scale), (arriving - 1) / 2, atol=1e-4)


def test_a_run_says_that_its_kernel_is_too_wide():
    model = logistic(jm.landscape(PLACES, AREAS, Exponential(0.1), tolerance=1e-6, reach=9.0))
    status = jax.jit(
        lambda scale: jm.simulate(model.with_params(scale=scale), [0.5], [0, 0.1]).status
    )
    assert [status(0.3), status(3.0)] == [0, jm.Status.KERNEL_TOO_WIDE]
    too_wide = eqx.tree_at(lambda m: m.space.kernel.scale, model, jnp.asarray(3.0))
    with pytest.warns(UserWarning, match="KERNEL_TOO_WIDE"):
        jm.stability(too_wide, [1.0])


def textbook(scale, rows=1.0, columns=1.0, areas=AREAS, distances=DISTANCES):
    """The capacity and the contributions, from left and right eigenvectors."""
    matrix = np.outer(areas**rows, areas**columns) * np.exp(-distances / scale)
    matrix -= np.diag(np.diag(matrix))
    (values, right), (others, left) = np.linalg.eig(matrix), np.linalg.eig(matrix.T)
    shares = (right[:, values.real.argmax()] * left[:, others.real.argmax()]).real
    return values.real.max(), values.real.max() * shares / shares.sum()


def test_capacity_is_the_textbooks():
    found = jm.metapopulation_capacity(SPARSE, extinction=0.8, emigration=0.5, immigration=0.3)
    capacity, contribution = textbook(0.4, 1.1, 0.5)
    assert found.capacity == pytest.approx(capacity, rel=1e-7)
    np.testing.assert_allclose(found.contribution, contribution, atol=1e-7 * capacity)
    assert found.to_xarray().contribution.dims == ("patch",)


FEW = {"areas": AREAS[40:70], "distances": DISTANCES[40:70, 40:70]}
SMALL = jm.landscape(PLACES[40:70], FEW["areas"], Exponential(20.0))


def test_capacity_can_be_swept_and_differentiated():
    def both(model):
        def parts(scale):
            found = jm.metapopulation_capacity(model.with_params(scale=scale))
            return jnp.array([found.capacity, found.contribution[3]])

        scale = model.space.kernel.scale
        return {"value": parts(scale)[0], "slopes": jax.jacrev(parts)(scale)}

    swept = jm.sweep(both, logistic(SMALL), {"scale": [10.0, 20.0]})
    for scale in (10.0, 20.0):
        low, here, high = (textbook(scale + h, **FEW) for h in (-1e-4, 0, 1e-4))
        slopes = np.array([high[0] - low[0], high[1][3] - low[1][3]]) / 2e-4
        assert swept["value"].sel(scale=scale) == pytest.approx(here[0], rel=1e-12)
        np.testing.assert_allclose(swept.slopes.sel(scale=scale), slopes, rtol=1e-6)


def test_capacity_is_the_threshold_of_the_spatially_realistic_levins_model():
    # Arrivals are the sum of Q[j, i] u_j, and Q[j, i] is exp(-d / scale) A_j over j's sum of it.
    areas, weights = FEW["areas"], np.exp(-FEW["distances"] / 20.0) - np.eye(30)
    params = {"A": jm.per_patch(areas), "sent": jm.per_patch(weights @ areas), "e": 1.0}
    model = jm.Model(
        ["held"],
        jm.Flow(lambda x, p: [-p.e / p.A * x.held]),
        jm.Movement(lambda x, p, jump: [(1 - x.held) * jump(p.sent * x.held)]),
        SMALL,
        params,
    )
    capacity = float(jm.metapopulation_capacity(model).capacity)
    growth = [
        jm.stability(model.with_params(e=capacity * f), np.zeros((1, 30))).leading_growth
        for f in (0.99, 1, 1.01)
    ]
    assert growth[0] > 0 > growth[2] and growth[1] == pytest.approx(0, abs=1e-10)


def test_capacity_with_the_kernels_own_density():
    space = jm.landscape([0.0, 3.0], [2.0, 5.0], jm.kernels.Lognormal(2.0, 0.5))
    with pytest.raises(ValueError, match=r"Lognormal.*density=True"):
        jm.metapopulation_capacity(space)
    found = jm.metapopulation_capacity(space, density=True)
    assert found.capacity == pytest.approx(10 * space.kernel.spatial_density(3.0, dim=1))


MANY = np.random.default_rng(0).uniform(0, 100, (12_000, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.landscape(MANY, 1, Exponential(9.0)), "12000 patches needs about.*tolerance"),
        (lambda: jm.landscape(MANY, 1, Exponential(1.0), tolerance=0), "limited to 10000"),
        (lambda: jax.jit(lambda s: jm.landscape(MANY, 1, Exponential(s)))(1.0), "reach="),
        (lambda: jm.landscape(PLACES, 1, Exponential(1.0), reach=-1), "reach must be above 0"),
        (lambda: jm.metapopulation_capacity(jm.ring(3)), r"ring\(3\).*jm.landscape"),
    ],
)
def test_what_cannot_be_done_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_kernel_without_a_peak_fails_its_member_of_a_capacity_sweep():
    space = jm.landscape([[0, 0], [1, 0]], 1, jm.kernels.Weibull(1.0, 2.0))
    model = jm.Model("n", jm.Map(lambda x, p: x.n), None, space)
    with pytest.warns(jm.JaxmetaWarning, match="NO_PEAK"):
        found = jm.sweep(jm.metapopulation_capacity, model, {"shape": [2.0, 3.0]})
    assert found.status.values.tolist() == [0, jm.Status.NO_PEAK]
    np.testing.assert_allclose(found.capacity, [np.exp(-1), np.nan])
