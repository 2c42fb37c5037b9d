"""The search for leading eigenvalues, in NumPy, against LAPACK and closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmeta._numerics import arnoldi, leading_search
from jaxmeta._numerics.coupling import Coupling
from jaxmeta._numerics.leading_search import leading_roots
from jaxmeta._numerics.patch_matrix import Layout, PatchMatrix


@pytest.fixture(autouse=True)
def without_lapack(monkeypatch):
    monkeypatch.setattr(leading_search, "_MOST_DENSE", 0)


def moving(blocks, rates, chances, sparse=True):
    """Patch blocks whose species leave at these rates; and the same matrix, written out by hand."""
    k, _, n = blocks.shape
    slopes, leaving = np.zeros((2 * k, 2 * k, n)), np.diag(rates)[:, :, None]
    slopes[:k, :k], slopes[k:, :k], slopes[:k, k:] = blocks - leaving, leaving, np.eye(k)[..., None]
    links = scipy.sparse.csr_array(chances)
    coupling = Coupling(k, n, [links.astype(bool)], [0] * k) if sparse else None
    matrix = PatchMatrix(Layout(k, (0,) * k, coupling), slopes, [links.data if sparse else chances])
    local = np.block([[np.diag(entry) for entry in row] for row in blocks])
    return matrix, local + np.kron(np.diag(rates), chances.T - np.eye(n))


def chain(n, down=0.5):
    return down * np.eye(n, k=1) + (1 - down) * np.eye(n, k=-1)


def fastest(values, count, multipliers=False):
    return np.sort(abs(values) if multipliers else values.real)[::-1][:count]


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 5), st.booleans(), st.booleans())
def test_random_blocks_on_directed_networks_agree_with_lapack(seed, k, count, multipliers, sparse):
    random, n = np.random.default_rng(seed), 150 // k
    chances = random.uniform(size=(n, n)) * (random.uniform(size=(n, n)) < 3 / n) + 0.1 * chain(n)
    chances /= chances.sum(1, keepdims=True)
    blocks = random.normal(size=(k, k, 1)) + 0.3 * random.normal(size=(k, k, n))
    matrix, dense = moving(blocks, 10 ** random.uniform(-1, 0.5, k), chances, sparse)
    found = leading_roots(matrix, count, 0, multipliers)
    expected = fastest(np.linalg.eigvals(dense), count, multipliers)
    np.testing.assert_allclose(fastest(found.values, count, multipliers), expected, atol=1e-9)
    np.testing.assert_allclose(dense @ found.pattern, found.values[0] * found.pattern, atol=1e-7)
    assert found.doubt < 1e-7


@pytest.mark.parametrize("rate", [0.3, 1e4])
@pytest.mark.parametrize("frequency", [3, 200])
def test_a_far_off_pair_leads_many_roots_near_zero(rate, frequency):
    n, blocks = 80, np.zeros((3, 3, 80))
    blocks[0, 0] = -np.linspace(0.001, 0.1, n)
    blocks[1:, 1:] = np.array([[0.002, frequency], [-frequency, 0.002]])[..., None]
    ring = (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) / 2
    found = leading_roots(moving(blocks, [0.01, rate, rate], ring)[0], 1, 0, False)
    np.testing.assert_allclose(found.values, [0.002 + 1j * frequency], atol=1e-9)


def test_a_root_that_the_start_barely_holds_is_not_passed_over():
    """The corners of the spectrum converge at once; the leader hides within its flat side."""
    pairs = [(-0.001, 9.0), (0.0, 2.0), *((-0.01, y) for y in np.linspace(0.01, 4, 200))]
    matrix = scipy.sparse.csr_array(scipy.linalg.block_diag(*([[x, y], [-y, x]] for x, y in pairs)))
    operator, none = arnoldi.Transformed(matrix.dot, False), np.zeros((0, matrix.shape[0]))
    unchecked = arnoldi.leading_subspace(operator, 1, none, 1500, np.ones(matrix.shape[0]))
    assert unchecked.values[0].real == pytest.approx(-0.001)
    checked = arnoldi.leading_subspace(operator, 1, none, 1500)
    assert checked.basis is None or abs(checked.values[0].real) < 1e-9


@pytest.mark.parametrize("seed", [0, 1])
def test_drift_gives_the_closed_form_however_patches_are_numbered(seed):
    n = 600
    order = np.random.default_rng(seed).permutation(n)
    matrix, dense = moving(np.full((1, 1, n), 0.3), [1.0], chain(n, 0.9)[order][:, order])
    found = leading_roots(matrix, 3, 0, False)
    expected = -0.7 + 0.6 * np.cos(np.pi * np.arange(1, 4) / (n + 1))
    np.testing.assert_allclose(found.values, expected, atol=1e-11)
    np.testing.assert_allclose(dense @ found.pattern, expected[0] * found.pattern, atol=1e-8)
    assert found.doubt < 1e-9


def test_a_one_way_river_has_its_patches_own_roots():
    growth = np.random.default_rng(0).uniform(size=200)
    matrix, dense = moving(growth[None, None], [1.0], chain(200, 1.0))
    found = leading_roots(matrix, 2, 0, False)
    np.testing.assert_allclose(found.values, fastest(growth, 2) - 1, atol=1e-12)
    np.testing.assert_allclose(dense @ found.pattern, found.values[0] * found.pattern, atol=1e-8)


def test_drift_that_is_not_undone_is_in_doubt():
    matrix = moving(np.zeros((1, 1, 200)), [1.0], chain(200, 0.9), sparse=False)[0]
    found = leading_roots(matrix, 1, 0, False)
    assert found is None or found.doubt > 1e-5


def test_repeated_roots_are_all_listed_and_a_total_is_not():
    n = 120
    ring = (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) / 2
    found = leading_roots(moving(np.zeros((1, 1, n)), [1.0], ring)[0], 4, 1, False)
    expected = np.cos(2 * np.pi * np.array([1, 1, 2, 2]) / n) - 1
    np.testing.assert_allclose(found.values, expected, atol=1e-12)
