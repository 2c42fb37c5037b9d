"""The leading growth on a chain of 32: the disperser pool, and communities of 4 to 8 species."""

import numpy as np
from harness import CORES, Baseline, on_all_cores, race

import jaxmeta as jm

PATCHES = 32
MODES = np.cos(np.pi * np.arange(PATCHES) / PATCHES) - 1
POOL = jm.catalogue.disperser_pool(jm.chain(PATCHES))


def pool_axes(side):
    return {"T_h": np.linspace(0.05, 0.3, side), "m_Q": np.geomspace(0.01, 10, side)}


def leading_growth(model, over, **options):
    found = jm.sweep(jm.stability, model, over, keep=["leading_growth"], progress=False, **options)
    return found.leading_growth


def pool_jacobians(handling, rate):
    """One patch's Jacobian and the migration matrix, derived by hand."""
    r, e, iota, s, d = (float(POOL.params[name]) for name in ("r", "e", "iota", "s", "d"))
    death = d + e * s / (iota + s)
    slope, one = r * (1 - death * handling), np.ones_like(handling)
    local = np.array(
        [
            [r - slope, -death * one, 0 * one],
            [slope, (death - d - e) * one, iota * one],
            [0 * one, e * one, -(iota + s) * one],
        ]
    )
    return np.moveaxis(local, -1, 0), rate[:, None, None] * np.diag([0, 0, 1.0])


def with_lapack(local, moving):
    def part(chosen):
        blocks = local[chosen, None] + MODES[:, None, None] * moving[chosen, None]
        return np.linalg.eigvals(blocks).real.max((1, 2))

    return on_all_cores(part, np.array_split(np.arange(len(local)), 64 * CORES))


def with_full_jacobian(local, moving):
    chain = np.asarray(jm.chain(PATCHES).matrix()) - np.eye(PATCHES)
    full = [
        np.kron(np.eye(PATCHES), a) + np.kron(chain, m) for a, m in zip(local, moving, strict=True)
    ]
    return np.array([np.linalg.eigvals(matrix).real.max() for matrix in full])


def community(k):
    """Lotka-Volterra with random interactions, and an equilibrium at 1."""
    rng = np.random.default_rng(k)
    effects, mobility = rng.normal(size=(k, k)) / np.sqrt(k), rng.uniform(0, 1, k)

    def growth(x, p):
        felt = [sum(p.effects[i, j] * (x[j] - 1) for j in range(k)) for i in range(k)]
        return [u * (1 - u + p.strength * f) for u, f in zip(x, felt, strict=True)]

    model = jm.Model(
        [f"s{i}" for i in range(k)],
        jm.Flow(growth),
        jm.Emigration(lambda x, p: p.D * p.mobility),
        jm.chain(PATCHES),
        {"effects": effects, "mobility": mobility, "strength": 1.0, "D": 1.0},
        guess=np.full(k, 1.01),
    )
    over = {"strength": np.linspace(0.1, 0.9, 64), "D": np.geomspace(0.01, 10, 64)}

    def jacobians():
        strength, rate = (v.reshape(-1, 1, 1) for v in np.meshgrid(*over.values(), indexing="ij"))
        return strength * effects - np.eye(k), rate * np.diag(mobility)

    return model, over, jacobians


def measure():
    over, few = pool_axes(256), slice(None, None, 257)
    handling, rate = (v.ravel() for v in np.meshgrid(*over.values(), indexing="ij"))
    baselines = [
        Baseline(
            "full Jacobian",
            lambda: with_full_jacobian(*pool_jacobians(handling[few], rate[few])),
            None,
            few,
            True,
            1,
        ),
        Baseline(
            "LAPACK on blocks", lambda: with_lapack(*pool_jacobians(handling, rate)), 60, repeats=3
        ),
    ]
    yield from race("Stability, pool x 65536", lambda: leading_growth(POOL, over), baselines, 1e-9)
    for k in (4, 6, 8):
        model, over, jacobians = community(k)
        baseline = Baseline("LAPACK on blocks", lambda: with_lapack(*jacobians()), 8, repeats=3)
        yield from race(
            f"Stability, {k} species x 4096", lambda: leading_growth(model, over), [baseline], 1e-9
        )
