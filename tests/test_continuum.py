import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from scipy.optimize import minimize_scalar
from support import (
    agrees,
    jacobian,
    logistic,
    reference,
    references,
    root,
    scipy_run,
    spectra_differ,
)

import jaxmeta as jm

K, C = jm.kernels, jm.catalogue
WAVES = np.linspace(0, 12, 241)


def on_line(kind, m2=1.0):
    kernel = {
        "gaussian": K.Gaussian(m2**0.5),
        "laplace": K.Laplace((m2 / 2) ** 0.5),
        "tophat": K.TopHat((3 * m2) ** 0.5),
    }
    return jm.line(40, 256, kernel[kind])


def growth_at(model, k):
    return jm.dispersion(model, None, np.append(WAVES[1:], k)).growth[-1]


def cell_matrix(n, length, edges, scale):
    """Gaussian chances from each cell's centre, by images, with a scale for each source."""
    x = (np.arange(n) + 0.5) * length / n
    images = {
        "absorbing": [x],
        "periodic": [x - length, x, x + length],
        "reflecting": [-x, x, 2 * length - x],
    }
    apart = np.array(images[edges])[:, None] - x[None, :, None]
    half, scale = length / n / 2, np.reshape(scale, (-1, 1))
    return (stats.norm.cdf((apart + half) / scale) - stats.norm.cdf((apart - half) / scale)).sum(0)


@pytest.mark.parametrize("edges", ["periodic", "reflecting", "absorbing"])
def test_a_jump_is_the_sum_over_images(edges):
    space, wanted = jm.line(12, 20, K.Gaussian(1.0), edges=edges), cell_matrix(20, 12, edges, 1.0)
    plane = jm.plane((12, 14), (20, 24), K.Gaussian(1.0), edges=edges)
    matrix, values, square = jax.jit(lambda s, p: (s.matrix(), s.connectivity(), p.matrix()))(
        space, plane
    )
    np.testing.assert_allclose(matrix, wanted, atol=1e-14)
    assert spectra_differ(values + 1, np.linalg.eigvals(wanted)) < 1e-12
    np.testing.assert_allclose(square, np.kron(cell_matrix(24, 14, edges, 1.0), wanted), atol=1e-7)


_jump = jax.jit(lambda space, u: space.jump(u))


@pytest.mark.filterwarnings("ignore::jaxmeta.JaxmetaWarning")
@given(st.floats(0.05, 30), st.floats(1.1, 9), st.sampled_from(["periodic", "reflecting"]))
def test_numbers_are_conserved_and_stay_positive(scale, shape, edges):
    u = np.maximum(np.random.default_rng(0).normal(size=48), 0)
    landed = _jump(jm.plane((9, 5), (8, 6), K.TwoDt(scale, shape), edges=edges), u)
    assert landed.sum() == pytest.approx(u.sum(), rel=1e-12)
    assert landed.min() >= 0


def summed(chances, u, edges):
    """A jump as a plain sum over sources, with `chances` for the offsets from 1 - n to n - 1."""
    landed = signal.convolve(np.pad(u, [(1, 1)] * u.ndim), chances, method="direct")
    for axis, n in enumerate(u.shape):
        before, inside, after = np.split(landed, 3, axis)
        assert inside.shape[axis] == n
        outside = {"periodic": before + after, "reflecting": np.flip(before + after, axis)}
        landed = inside + outside.get(edges, 0)
    return landed


def cells_of(law, n):
    """The chances of whole cells of side 1, each from its own tail."""
    beyond = law.sf(np.arange(n) + 0.5)
    return np.r_[-np.diff(beyond)[::-1], 1 - 2 * beyond[0], -np.diff(beyond)]


@pytest.mark.parametrize("edges", ["periodic", "reflecting", "absorbing"])
def test_rare_arrivals_and_their_derivatives_keep_their_digits(edges):
    n, scales = 330, np.array([1.0, 6.0])
    starts = np.array([np.eye(n)[20] + 1e-90 * np.eye(n)[200], 1 + np.sin(np.arange(n)) / 2])

    def landed(scale, u):
        return jm.line(n, n, K.Laplace(scale), edges=edges).jump(u)

    def wanted(scale, u):
        longer = np.exp(-(n - 0.5) / scale) * (edges != "absorbing")
        return summed(cells_of(stats.laplace(0, scale), n), u, edges) + longer * u.mean()

    def everything(scale, u):
        far = jax.grad(lambda scale, u: landed(scale, u)[140], (0, 1))(scale, u)
        return landed(scale, u), jax.jacfwd(landed)(scale, u), *far

    found = jax.jit(jax.vmap(jax.vmap(everything, (None, 0)), (0, None)))(scales, starts)
    for i, j in np.ndindex(2, 2):
        scale, u, (values, slopes, by_scale, by_start) = (
            scales[i],
            starts[j],
            (v[i, j] for v in found),
        )
        np.testing.assert_allclose(values, wanted(scale, u), rtol=1e-10)
        slope = (wanted(scale + 1e-6, u) - wanted(scale - 1e-6, u)) / 2e-6
        np.testing.assert_allclose(slopes / values, slope / values, atol=1e-6)
        assert by_scale == pytest.approx(float(slopes[140]), rel=1e-8, abs=0)
        sources = [0, 140, n - 1]
        row = [wanted(scale, start)[140] for start in np.eye(n)[sources]]
        np.testing.assert_allclose(np.asarray(by_start)[sources], row, rtol=1e-10)


@pytest.mark.parametrize("edges", ["periodic", "reflecting", "absorbing"])
def test_rare_arrivals_in_the_plane(edges):
    space, u = jm.plane((50, 44), (50, 44), K.Gaussian(2.0), edges=edges), np.zeros((44, 50))
    u[3, 5], u[40, 9] = 1, 1e-30
    chances = np.outer(cells_of(stats.norm(0, 2), 44), cells_of(stats.norm(0, 2), 50))
    wanted = summed(chances, u, edges).ravel()
    assert wanted.min() < 1e-55
    # Jumps longer than the plane, which the sum leaves out, have a chance of 1e-104.
    np.testing.assert_allclose(_jump(space, u.ravel()), wanted, rtol=1e-4, atol=1e-104)
    assert space._rounding == 0


@pytest.mark.filterwarnings("ignore:the space is too short")
def test_a_narrow_strip_is_a_line():
    strip, u = jm.plane((200, 3), (400, 6), K.Bessel(1.0)), np.zeros((6, 400))
    u[:, 0] = 1
    wanted = summed(cells_of(stats.laplace(0, 2), 400), u[0], "periodic")
    np.testing.assert_allclose(_jump(strip, u.ravel())[:400], wanted, rtol=1e-3)


def test_rare_arrivals_on_grids_too_large_for_a_direct_sum():
    n = 2**16
    space, u = jm.line(n, n, K.InversePower(30.0, 14.0), edges="absorbing"), np.zeros(n)
    u[:2] = 1e5, 0.3
    chances = cells_of(stats.lomax(13, scale=30), n)[n - 2 :] / 2
    np.testing.assert_allclose(_jump(space, u)[2:], np.convolve(u[:2], chances)[3 : n + 1], 1e-9)
    space = jm.plane(200, 200, K.TwoDt(5.0, 9.0), edges="reflecting")
    rows = jax.jit(lambda space: (space._row(0), space._row(777)))(space)
    u = np.zeros(200**2)
    u[[0, 777]] = 1, 1e-9
    assert 0 < space._rounding < 1e-40 and rows[0].min() < 1e-25
    np.testing.assert_allclose(_jump(space, u), rows[0] + 1e-9 * rows[1], rtol=1e-9)
    with pytest.warns(jm.JaxmetaWarning, match="stop accelerating"):
        jm.plane(400, 500, K.ExponentialPower(0.35, 0.75))


@pytest.mark.parametrize(
    ("kernel", "law"),
    [
        (K.ExponentialPower(0.5, 0.5), stats.gennorm(0.5, scale=0.5)),
        (K.Gaussian(2.0), stats.norm(0, 2)),
    ],
    ids=["fat", "thin"],
)
def test_a_front_is_that_of_the_direct_sum(kernel, law):
    n, local = 3000, jm.Map(lambda x, p: 2 * x.n / (1 + x.n))
    model = jm.Model(["n"], local, jm.Emigration(1), jm.line(n, n, kernel, edges="absorbing"))
    u, chances = 1.0 * (np.arange(n) < 3), cells_of(law, n)
    found = jm.simulate(model, u, [0, 80]).densities[-1, 0]
    for _ in range(80):
        u = np.convolve(chances, 2 * u / (1 + u), "valid")
    np.testing.assert_allclose(found, u, rtol=1e-7, atol=1e-250)


@pytest.mark.filterwarnings("ignore:the grid is too coarse")
def test_a_flow_and_its_gradient_follow_a_fat_tail():
    n, times = 400, [0, 50]
    model = logistic(jm.line(8 * n, n, K.ExponentialPower(2.0, 0.6), edges="absorbing"), m=1.0)
    start = 1.0 * (np.arange(n) < 3)

    def wanted(scale):
        chances = cells_of(stats.gennorm(0.6, scale=scale / 8), n)

        def field(t, u):
            return np.convolve(chances, u, "valid") - u**2

        return scipy_run(field, start, times, atol=1e-80, first_step=1e-3)[-1]

    def final(scale):
        last = jm.simulate(model.with_params(scale=scale), start, times).densities[-1, 0]
        return last.sum(), last

    (_, found), slope = jax.jit(jax.value_and_grad(final, has_aux=True))(2.0)
    assert wanted(2.0).min() < 1e-12
    np.testing.assert_allclose(found, wanted(2.0), rtol=1e-5)
    assert slope == pytest.approx((wanted(2.0001) - wanted(1.9999)).sum() / 2e-4, rel=1e-5)


def test_a_poor_grid_is_named():
    with pytest.warns(jm.JaxmetaWarning, match="too coarse"):
        jm.line(100, 20, K.Gaussian(1.0))
    with pytest.warns(jm.JaxmetaWarning, match="too short"):
        logistic(on_line("gaussian")).with_params(sigma=15)
    with pytest.raises(ValueError, match="needs a kernel"):
        jm.dispersion(logistic(jm.ring(3)), [1])


def test_a_landscape_and_its_gradient():
    places, areas = np.array([[0, 0], [3, 4], [0, 1.0]]), np.array([1, 2, 0.5])

    def wanted(scale):
        weights = (
            np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / scale)
            * areas
            * (1 - np.eye(3))
        )
        return weights / weights.sum(1, keepdims=True) * areas[:, None] / areas

    def matrix(scale, places=places):
        return jm.landscape(places, areas, K.Exponential(scale)).matrix()

    np.testing.assert_allclose(matrix(2.0), wanted(2.0))
    by_scale, by_place = jax.jit(jax.jacrev(matrix, (0, 1)))(2.0, places)
    np.testing.assert_allclose(by_scale, wanted(2 + 1e-30j).imag / 1e-30, atol=1e-12)
    assert np.isfinite(by_place).all()
    lossy = jm.landscape(places, areas, K.Gaussian(2.0), normalise=False).matrix()
    assert lossy[0, 1] == pytest.approx(stats.multivariate_normal([0, 0], 4).pdf([3, 4]))
    globe = jm.landscape([[0, 0], [90, 0], [0, 90]], 1, K.Gaussian(1.0), geographic=True)
    np.testing.assert_allclose(globe.distances(), 1.00076e7 * (1 - np.eye(3)), rtol=1e-5)


def test_a_kernel_set_by_density_against_the_full_system():
    model = C.aggregating_kernel(jm.line(14, 24, K.Gaussian(1.0), edges="reflecting"), n=3.0)

    def field(t, x):
        return 0.1 * x * (1 - x) + x @ cell_matrix(24, 14, "reflecting", x[0] ** -1.5) - x

    start = np.asarray(jm.perturb(model, [1.0], 0.1))
    np.testing.assert_allclose(
        jm.simulate(model, start, [0, 5]).densities, scipy_run(field, start, [0, 5]), atol=1e-7
    )
    steps = 1e-6 * np.eye(24)[:, None]
    full = np.array([(field(0, 1 + h) - field(0, 1 - h))[0] / 2e-6 for h in steps])
    assert spectra_differ(jm.stability(model).eigenvalues, np.linalg.eigvals(full)) < 1e-8


def test_mendez_jump_rate():
    for entry in references("mendez/jump_rate.mu."):
        p = dict(entry.params)
        k, space = p.pop("k"), on_line(entry.name.split(".")[-1], p.pop("m2"))
        agrees(growth_at(C.aggregating_rate(space, **p), k), entry)
    entry, model = reference("mendez/jump_rate.physical"), C.aggregating_rate()
    for kind in ("gaussian", "laplace", "tophat"):
        agrees(
            jm.dispersion(model.with_space(on_line(kind)), None, WAVES).bands[0, 0],
            entry,
            f"k_c_{kind}",
        )
    agrees(
        jm.dispersion(jm.diffusion_limit(model), None, WAVES).bands[0, 0], entry, "k_c_diffusion"
    )
    agrees(growth_at(model, 1e3), entry, "mu_at_infinite_k")
    for entry in references("mendez/fig1_physical"):
        model = model.with_params(alpha=entry.params["alpha"])
        agrees(jm.diffusion_coefficients(model, 1.0).diffusion[0, 0], entry, "D")
        agrees(growth_at(model, 8), entry, "mu_k8_gaussian")
    entry = reference("mendez/tophat.finite_band")
    hat = C.aggregating_rate(on_line("tophat", 1 / 3), r=0.28)
    agrees(jm.dispersion(hat, None, WAVES).bands[0], entry, "band")
    agrees(growth_at(hat, entry.value["k_max"]), entry, "mu_max")
    best = reference("mendez/rtau_threshold")
    limit = C.aggregating_rate(alpha=4 / 3, beta=4 / 9)
    agrees(root(lambda r: growth_at(limit.with_params(r=r), 1e3), 0.1, 1), best, "r_tau")
    fastest = entry.value["k_max"]
    hat = hat.with_params(alpha=4 / 3, beta=4 / 9)
    agrees(
        root(lambda r: growth_at(hat.with_params(r=r), fastest), 0.1, 1), entry, "r_tau_threshold"
    )


def _unchecked(x, p, jump):
    left = (1 - p.alpha * x.rho + p.beta * x.rho**2) * x.rho
    return jump(left) - left


def test_mendez_printed_figure_1_has_a_negative_rate():
    for entry in references("mendez/fig1.alpha"):
        model = C.aggregating_rate(alpha=entry.params["alpha"], beta=1, r=1)
        if entry.value["jump_rate_at_rho1"] < 0:
            with pytest.raises(
                ValueError, match=f"rate of 'rho' is {entry.value['jump_rate_at_rho1']:g}"
            ):
                jm.dispersion(model)
        for kind in ("gaussian", "laplace"):
            free = jm.Model(
                ["rho"],
                model.local,
                jm.Movement(_unchecked),
                on_line(kind),
                model.params,
                guess=[1],
            )
            agrees(growth_at(free, 2), entry, f"mu_k2_{kind}")


def test_mendez_kernel_set_by_density():
    for kind in ("gaussian", "laplace"):
        model = C.aggregating_kernel(on_line(kind), n=4.0)
        agrees(
            jm.dispersion(model, None, WAVES).bands[0], reference("mendez/kernel.band_n=4"), kind
        )
        for entry in references("mendez/kernel.n_c"):
            here, k = model.with_params(r=entry.params["r"]), entry.value[f"k_c_{kind}"]

            def critical(k):
                return root(lambda n: growth_at(here.with_params(n=n), k), 1, 20)

            agrees(critical(k), entry, f"n_c_{kind}")
            assert critical(0.99 * k) > critical(k) < critical(1.01 * k)
    crowded = jm.Model(
        ["n"],
        jm.Flow(lambda x, p: 0.1 * x.n * (1 - x.n / 2)),
        jm.Emigration(1, kernel=lambda x, p: {"sigma": (x.n / 2) ** -2}),
        on_line("gaussian"),
        guess=[2],
    )
    agrees(growth_at(crowded, 1.5), reference("mendez/kernel.mu_rho0=2"))
    assert jm.diffusion_coefficients(crowded, 2.0).diffusion[0, 0] == pytest.approx(-1.5)


def test_mendez_fixed_and_biased_jumps():
    def walk(kernel, rule):
        space = jm.line(40, 80, kernel)
        return jm.Model(
            ["n"], logistic().local, jm.Emigration(1, kernel=rule), space, {"r": 0.5}, guess=[1]
        )

    entry, model = (
        reference("mendez/eq32"),
        walk(K.FixedJump(1.0), lambda x, p: {"scale": 1.2 - 0.2 * x.n}),
    )
    agrees(growth_at(model, 2), entry, "mu_k2")
    agrees(growth_at(model, 102), entry, "mu_k102")
    agrees(jm.dispersion(model, None, WAVES).bands[0, 0], entry, "first_unstable_k")
    biased = walk(K.BiasedJump(1.0, 0.0), lambda x, p: {"bias": 0.3 * x.n**2})
    found = jm.dispersion(biased, None, WAVES)
    np.testing.assert_allclose(found.eigenvalues[:, 0], np.cos(WAVES) - 1.5 - 0.9j * np.sin(WAVES))
    terms = jm.diffusion_coefficients(biased, [0.5, 1.0])
    np.testing.assert_allclose(terms.advection[:, 0, 0], [0.225, 0.9])
    np.testing.assert_allclose(terms.diffusion, 0.5)


def test_simulation_finds_the_boundary_of_the_dispersion_relation():
    def both(m):
        run = jm.simulate(m, jm.perturb(m, [1.0], 1e-4), [0, 400, 800])
        spread = run.densities.std(2)[:, 0]
        return {"grows": spread[2] > spread[1], "predicted": jm.dispersion(m).dispersal_driven}

    found = jm.sweep(
        both, C.aggregating_rate(jm.line(20, 64, K.Gaussian(1.0))), {"alpha": [1.222, 1.228]}
    )
    assert found.grows.values.tolist() == found.predicted.values.tolist() == [False, True]


def test_the_diffusion_limit_is_the_heat_equation_or_is_ill_posed():
    model = jm.diffusion_limit(C.aggregating_rate(alpha=0, beta=0, r=0))
    x = np.asarray(model.space.positions)
    run = jm.simulate(model, stats.norm(0, 2).pdf(x), [0, 5])
    np.testing.assert_allclose(run.densities[1, 0], stats.norm(0, 3).pdf(x), atol=4e-5)
    with pytest.warns(jm.JaxmetaWarning, match="ill-posed"):
        jm.simulate(model.with_params(alpha=1.3, beta=0.45), np.ones(256), [0, 5])
    with pytest.raises(ValueError, match="twice in a row"):
        jm.diffusion_limit(C.competition_double_jump(on_line("gaussian")))
    with pytest.raises(ValueError, match="infinite variance"):
        jm.diffusion_limit(logistic(jm.line(100, 200, K.Levy(1.0, 1.9))))


def test_speeds_in_closed_form():
    ricker = logistic(on_line("gaussian"), jm.Map, r=2.0, m=1.0)

    def speed(r, sigma):
        found = jm.spread_speed(ricker.with_params(r=r, sigma=sigma))
        return jnp.stack([found.speed, found.decay])

    def exact(v):
        return np.sqrt(2 * np.log(v[0])) * np.array([v[1], 1 / v[1]])

    np.testing.assert_allclose(speed(2.0, 1.5), exact([2, 1.5]), rtol=1e-7)
    slopes = jax.jit(jax.jacrev(speed, (0, 1)))(2.0, 1.5)
    np.testing.assert_allclose(np.transpose(slopes), jacobian(exact, np.array([2, 1.5])), rtol=1e-6)
    with pytest.warns(jm.JaxmetaWarning, match="nothing spreads"):
        assert jm.spread_speed(ricker.with_params(r=0.9)).speed == 0
    with pytest.warns(jm.JaxmetaWarning, match="accelerates"):
        assert jm.spread_speed(ricker.with_space(jm.line(80, 200, K.TwoDt(1, 2)))).speed == np.inf
    rivals = jm.diffusion_limit(C.competition(on_line("gaussian"), beta=0))
    assert jm.spread_speed(rivals).speed == pytest.approx(2 * np.sqrt(2 * 1.25))
    assert jm.spread_speed(rivals, (0, 0.6)).speed == pytest.approx(2 * np.sqrt(0.05 / 3))


@pytest.mark.parametrize("kind", [jm.Flow, jm.Map])
def test_a_simulated_front_approaches_the_predicted_speed(kind):
    model = logistic(
        jm.line(400, 2048, K.Laplace(0.7)), kind, r=1.0 + 0.8 * (kind is jm.Map), m=1.0
    )
    found = jm.spread_speed(model)
    if kind is jm.Flow:
        least = minimize_scalar(lambda s: 1 / (1 - 0.49 * s**2) / s, bounds=(0.01, 1.4))
        assert found.speed == pytest.approx(least.fun)
    run = jm.simulate(model, 0.4 * (abs(model.space.positions) < 2), np.arange(81))
    assert 0.97 < jm.front_speed(run).speed / found.speed < 1
    assert jm.front_speed(run, decay=found.decay, direction=-1).speed == pytest.approx(
        float(found.speed), rel=0.01
    )


def one_stage(space, R0, p, i, beta):
    local = jm.AgeOfInfection(_mass_action, "p", "i", "beta")
    return jm.Model(["v"], local, jm.Emigration(1), space, {"R0": R0, "p": p, "i": i, "beta": beta})


def _mass_action(x, p):
    return p.R0 * (1 - x.v / 10)


def test_brown_rot_speed_and_final_size():
    for entry in references("huang-thesis/ch6.speed"):
        given = {k: v for k, v in entry.params.items() if k != "delta"}
        model = one_stage(jm.line(240, 1024, K.Bessel(1.0)), **given)
        found = jm.spread_speed(model)
        agrees(found.speed, entry, "c")
        agrees(found.decay, entry, "omega")
    run = jm.simulate(model, 1.0 * (abs(model.space.positions) < 1), np.arange(101))
    assert jm.front_speed(run, decay=found.decay).speed == pytest.approx(
        float(found.speed), rel=0.01
    )
    final = jm.simulate(one_stage(None, 3.6, 5, 2, 0.5), 0.01, [0, 400]).densities[-1, 0, 0]
    agrees(final, reference("huang-thesis/ch6.final_size"))
    with pytest.raises(ValueError, match="depends on its past"):
        jm.stability(model, [1])


def test_brown_rot_seasons():
    model, entries = C.peach_brown_rot(jm.chain(1)), references("huang-thesis/ch6.season")

    def season(m, m0):
        return jm.simulate(m, m0, [0, 30, 90, 120, 160])

    table = {name: [e.params[name] for e in entries] for name in ("i", "beta", "m0", "E3")}
    for found, entry in zip(jm.sweep(season, model, points=table).densities, entries, strict=True):
        agrees(found[1:, 0, 0], entry)
    numbers = [jm.reproduction_number(model, time=t) for t in (10, 50, 100)]
    np.testing.assert_allclose(numbers, [1, 3.6, 100 * 0.1], atol=1e-12)

    @jax.jit
    def ripe(v):
        return season(model.with_params(E3=v[0], i=v[1], p3=v[2]), 0.01).densities[3, 0, 0]

    v = np.array([0.1, 2.2, 2.1])
    wanted = [(ripe(v + h) - ripe(v - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(ripe)(v), wanted, rtol=1e-6)
