import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxmeta as jm

K = jm.kernels
BUMP = K.Custom(1.3, lambda z, p: (1 - z**2) ** p.n, "spatial", {"n": 2}, reach=1)
# Each kernel, with the density per length or area written out up to a constant, or its distances.
CASES = [
    (K.Gaussian(1.3), lambda z: np.exp(-(z**2) / 2)),
    (K.Laplace(1.3), lambda z: np.exp(-z)),
    (K.TopHat(1.3), lambda z: 1.0 * (z < 1)),
    (K.Bessel(1.3), {1: lambda z: np.exp(-z), 2: special.k0}),
    (K.ExponentialPower(1.3, 1.6), lambda z: np.exp(-(z**1.6))),
    (K.TwoDt(1.3, 3.2), lambda z: (1 + z**2) ** -3.2),
    (K.InversePower(1.3, 6.5), lambda z: (1 + z) ** -6.5),
    (K.Lognormal(1.3, 0.4), stats.lognorm(0.4)),
    (K.Wald(1.3, 2.5), stats.invgauss(1 / 2.5, scale=2.5)),
    (K.Weibull(1.3, 2.2), stats.weibull_min(2.2)),
    (K.Gamma(1.3, 0.7), stats.gamma(0.7)),
    (BUMP, lambda z: np.maximum(1 - z**2, 0) ** 2),
    (
        K.Mixture([K.Gamma(1.3, 2), K.Weibull(1.3, 3)], [1, 3]),
        stats.Mixture(
            [
                stats.make_distribution(stats.gamma)(a=2),
                stats.make_distribution(stats.weibull_min)(c=3),
            ],
            weights=[0.25, 0.75],
        ),
    ),
]
R, WAVES = np.array([0.05, 0.7, 1.2, 4.0]), np.array([0.0, 0.6, 9.0])


def integral(function, high=400.0):
    edges = np.r_[0, [e for e in (1.3, 4, 12, 40) if e < high], high]
    return sum(
        integrate.quad(function, a, b, limit=2000, epsabs=1e-13)[0]
        for a, b in zip(edges, edges[1:], strict=False)  # noqa: RUF007
    )


def everything(kernel, dim):
    """One compilation for all of a kernel's functions."""
    methods = {
        "spatial": kernel.spatial_density(R, dim=dim),
        "distance": kernel.distance_density(R, dim=dim),
        "cdf": kernel.cdf(R, dim=dim),
        "survival": kernel.survival(R, dim=dim),
        "moments": kernel.moment([0, 1, 2], dim=dim),
        "fourier": kernel.fourier(WAVES, dim=dim),
        "mgf": kernel.mgf(0.3, dim=dim),
    }
    return methods | {"sample": kernel.sample(4000, dim=dim)}


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(("kernel", "form"), CASES, ids=[type(k).__name__ for k, _ in CASES])
def test_a_kernel_agrees_with_scipy_and_its_own_samples(kernel, form, dim):
    form = form[dim] if isinstance(form, dict) else form
    raw = (
        (lambda r: form.pdf(r / 1.3))
        if hasattr(form, "pdf")
        else lambda r: form(r / 1.3) * r ** (dim - 1)
    )
    total, found = integral(raw), jax.jit(everything, static_argnums=1)(kernel, dim)

    def mean(function, high=400.0):
        return integral(lambda r: raw(r) * function(r), high) / total

    wave, tilt = (np.cos, np.cosh) if dim == 1 else (special.j0, special.i0)
    fat = isinstance(kernel, K.TwoDt | K.InversePower | K.Lognormal)
    wanted = {
        "distance": raw(R) / total,
        "spatial": raw(R) / total / (2 * (np.pi * R) ** (dim - 1)),
        "cdf": [mean(np.ones_like, r) for r in R],
        "survival": 1 - found["cdf"],
        "fourier": [mean(lambda r: wave(k * r)) for k in WAVES],
        "mgf": np.inf if fat else mean(lambda r: tilt(0.3 * r)),
    }
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value, atol=2e-9, err_msg=name)
    far = [
        integrate.quad(lambda r: raw(r) * r**n, 400, np.inf, epsabs=1e-13)[0] / total
        for n in range(3)
    ]
    np.testing.assert_allclose(found["moments"], [mean(lambda r: r**n) + far[n] for n in range(3)])
    sample = np.reshape(found["sample"], (4000, dim))
    np.testing.assert_allclose(
        (np.linalg.norm(sample, axis=1)[:, None] < R[None]).mean(0), found["cdf"], atol=0.025
    )
    np.testing.assert_allclose(
        np.exp(-1j * np.outer(WAVES, sample[:, 0])).mean(1), found["fourier"], atol=0.04
    )


def test_the_exponential_has_two_named_densities():
    kernel = K.Exponential(1.0)
    assert [kernel.mean_distance(dim=dim) for dim in (1, 2)] == pytest.approx([1, 2])
    assert kernel.spatial_density(0, dim=2) == pytest.approx(1 / (2 * np.pi))
    assert kernel.distance_density(0, dim=2) == 0
    with pytest.raises(ValueError, match="dim is missing"):
        kernel.mean_distance()
    with pytest.raises(ValueError, match="is for dim=2"):
        jm.line(10, 100, K.Exponential(1.0, dim=2))
    with pytest.raises(ValueError, match="shape with dim=2 must be above 1"):
        K.TwoDt(1, 0.8).cdf(1, dim=2)


def test_levy():
    r = np.array([0, 1e-3, 0.4, 3, 1e4])
    cauchy = K.Levy(2.0, 1.0)
    np.testing.assert_allclose(cauchy.spatial_density(r, dim=1), stats.cauchy(scale=2).pdf(r), 1e-8)
    np.testing.assert_allclose(cauchy.survival(r, dim=2), (1 + r**2 / 4) ** -0.5, 1e-9)
    found = K.Levy(2.0, 1.5).spatial_density(r[:4], dim=1)
    wanted = [
        integral(lambda k: np.cos(k * x) * np.exp(-((2 * k) ** 1.5)), 12) / np.pi for x in r[:4]
    ]
    np.testing.assert_allclose(found, wanted, 1e-7)
    assert K.Levy(2.0, 1.5).moment([1, 2], dim=1).tolist() == pytest.approx(
        [4 / np.pi * special.gamma(1 / 3), np.inf]
    )


@pytest.mark.parametrize(
    ("kernel", "law", "distances"),
    [
        (K.Levy(1.0, 1.0), stats.halfcauchy(), [1e3, 1e12]),
        (K.Levy(1.0, 2.0), stats.halfnorm(0, 2**0.5), [12, 40]),
        (K.TwoDt(1.0, 1.0), stats.halfcauchy(), [1e3, 1e20]),
        (K.Wald(1.0, 2.0), stats.invgauss(0.5, scale=2), [30, 400]),
        (K.Lognormal(1.0, 0.5), stats.lognorm(0.5), [1e2, 1e6]),
        (K.Custom(1.0, lambda z, p: jnp.exp(-z), "spatial"), stats.expon(), np.arange(40, 280, 7)),
    ],
    ids=["Cauchy", "Levy at 2", "2Dt", "Wald", "lognormal", "custom"],
)
def test_the_far_tail_keeps_its_digits(kernel, law, distances):
    np.testing.assert_allclose(kernel.survival(distances, dim=1), law.sf(distances), rtol=1e-6)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_biased_jump_agrees_with_its_samples(dim):
    kernel = K.BiasedJump(2.0, 0.6, dim=dim)
    x = np.reshape(kernel.sample(40_000), (-1, dim))[:, 0]
    wanted = [x.mean(), (x**2).mean(), np.exp(-0.7j * x).mean(), np.exp(0.3 * x).mean()]
    found = [*kernel.axis_moments(), kernel.fourier(0.7), kernel.mgf(0.3)]
    np.testing.assert_allclose(found, wanted, atol=0.025)


def test_your_own_fat_tail_has_infinite_moments():
    own = K.Custom(1.0, lambda z, p: (1 + z) ** -p.b, "distance", {"b": 2.2}, dim=1)
    assert own.moment([1, 1.5]).tolist() == pytest.approx([5, np.inf])
    assert own.mgf(0.01) == np.inf
    with pytest.raises(ValueError, match="integrates to inf"):
        own.with_params(b=0.9)


POWER = 1.0


def _falling(z):
    return z**POWER


def _by_a_global(z, p):
    return jnp.exp(-_falling(z))


def test_your_own_kernel_keeps_what_its_function_said_when_it_was_built(monkeypatch):
    def built():
        return K.Custom(1.0, _by_a_global, "distance", dim=1)

    first = built()
    monkeypatch.setitem(globals(), "POWER", 2.0)
    second = built()
    monkeypatch.setitem(globals(), "_falling", lambda z: z / 4)
    kernels = [
        first,
        second,
        built(),
        first.with_params(scale=3),
        pickle.loads(pickle.dumps(built())),
    ]
    assert [k.mean_distance() for k in kernels] == pytest.approx([1, np.pi**-0.5, 4, 3, 4])
    assert jax.tree.structure(built()) == jax.tree.structure(kernels[2])
    staying = jm.line(60, 120, first).matrix()[0, 0]
    assert staying == pytest.approx(1 - np.exp(-0.25))


def test_your_own_kernel_may_close_over_a_tracer_but_not_use_numpy():
    def mean(rate):
        return K.Custom(1.0, lambda z, p: jnp.exp(-rate * z), "distance").mean_distance(dim=1)

    assert jax.jit(jax.grad(mean))(2.0) == pytest.approx(-1 / 4)
    with pytest.raises(TypeError, match=r"Use jax\.numpy"):
        K.Custom(1.0, lambda z, p: np.exp(-z), "distance")


@given(st.floats(1e-3, 1e3), st.floats(0.2, 30), st.floats(1e-6, 1 - 1e-6))
def test_quantiles(scale, shape, chance):
    found = K.Gamma(scale, shape).quantile(chance, dim=2)
    assert found == pytest.approx(stats.gamma(shape, scale=scale).ppf(chance), rel=1e-8)


@pytest.mark.parametrize("family", [K.Gamma, K.TwoDt])
def test_gradients_match_differences(family):
    @jax.jit
    def f(v):
        k = family(*v, dim=1)
        return jnp.stack([k.cdf([0.0, 0.8]).sum(), k.quantile(0.9), k.fourier(1.1), k.moment(1)])

    v = np.array([1.3, 2.4])
    wanted = np.array([(f(v + h) - f(v - h)) / 2e-6 for h in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(jax.jit(jax.jacrev(f))(v).T, wanted, atol=1e-7)
