import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import logistic

import jaxmeta as jm


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def verdicts():
    codes = xr.DataArray([[0, 3], [-1, 0], [0, 0]], {"$a^": [100.0, 1.0, 10.0], "b": [0, 1]})
    return xr.Dataset({"verdict": codes, "leading_growth": codes / 10, "status": 0 * codes})


def test_a_stability_map_sorts_its_axes_and_names_what_is_there(ax):
    assert jm.plot.stability_map(verdicts(), ax=ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[-1, 0, 0], [0, 0, 3]])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", r"\$a^")
    assert len(ax.get_legend().texts) == 3


def test_one_axis_gives_a_curve_and_three_are_refused(ax):
    jm.plot.stability_map(verdicts().sel(b=1), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [0, 0, 0.3])
    with pytest.raises(ValueError, match=r"\.sel"):
        jm.plot.stability_map(verdicts().expand_dims(c=[1, 2]))


def test_runs_and_modes_are_drawn_from_their_numbers(ax):
    model = logistic(jm.ring(2))
    run = jm.simulate(model, [1, 0], [0, 1, 2])
    np.testing.assert_allclose(
        jm.plot.time_series(run, ax=ax).lines[-1].get_ydata(), run.densities.mean((1, 2))
    )
    np.testing.assert_array_equal(
        jm.plot.space_time(run, ax=ax).collections[-1].get_array(), run.densities[:, 0].T
    )
    drawn = jm.plot.growth_by_mode(jm.stability(model, [1]), ax=ax).collections[-1].get_offsets()
    np.testing.assert_allclose(drawn, [[0, -1], [-2, -1.2]])


def test_an_orbit_diagram_shows_a_flow_by_its_turning_points(ax):
    times = np.linspace(0, 40, 400)
    waves = (2 + np.array([[0.0], [1.0]]) * np.sin(times))[:, :, None, None]
    dataset = xr.Dataset(
        {"densities": (("r", "time", "species", "patch"), waves), "status": ("r", [0, 0])},
        {"r": [5, 6], "time": times, "species": ["n"]},
        {"dynamics": "flow"},
    )
    points = jm.plot.orbit_diagram(dataset, ax=ax).lines[0].get_xydata().round(4)
    assert set(map(tuple, points)) == {(5, 2), (6, 1), (6, 3)}
    member = dataset.sel(r=6)
    drawn = jm.plot.above_equilibrium(member, [2], ax=ax).collections[0].get_array()
    np.testing.assert_array_equal(drawn[0], np.sin(times) > 0)
    with pytest.raises(ValueError, match="no patch 1"):
        jm.plot.phase_portrait(member, ax=ax)


def runs(values, times, dynamics="flow"):
    """A sweep over r of one species in one patch."""
    return xr.Dataset(
        {
            "densities": (("r", "time", "species", "patch"), np.array(values)[:, :, None, None]),
            "status": ("r", [0] * len(values)),
        },
        {"r": range(len(values)), "time": times, "species": ["n"]},
        {"dynamics": dynamics},
    )


def line_named(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().T


@pytest.mark.parametrize("dynamics", ["flow", "map"])
def test_an_orbit_diagram_of_a_strobed_run_shows_its_samples(ax, dynamics):
    years, rng = np.arange(120), np.random.default_rng(0)
    cycles = [np.resize(cycle, 120) for cycle in ([2.0], [1e-6, 1], [1e-6, 0.1, 1])]
    values = np.array([*cycles, rng.uniform(size=120) ** 9, 2 + np.sin(years / 4)])
    drawn = jm.plot.orbit_diagram(runs(values, years, dynamics), ax=ax).lines[0].get_xydata()
    np.testing.assert_array_equal(drawn.T, [np.repeat(range(5), 60), values[:, 60:].ravel()])


def test_an_orbit_diagram_stays_within_its_data(ax):
    times = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 600))
    outbreaks = runs([np.maximum(np.sin(times), 1e-9) ** 3, np.exp(-times / 50)], times)
    values = outbreaks.densities.values[:, :, 0, 0]
    r, heights = jm.plot.orbit_diagram(outbreaks, after=0, ax=ax).lines[0].get_xydata().T
    peaks = heights[(r == 0) & (heights > 0.5)]
    assert len(peaks) == (times[-1] + 1.5 * np.pi) // (2 * np.pi)
    np.testing.assert_allclose(peaks, 1, atol=0.005)
    assert values[0].min() == heights[r == 0].min() and peaks.max() <= values[0].max()
    assert heights[r == 1].tolist() == [values[1, -1]]
    every = jm.plot.orbit_diagram(outbreaks, after=0, strobed=True, ax=ax).lines[-1].get_ydata()
    np.testing.assert_array_equal(every, values.ravel())


def test_a_phase_portrait_and_snapshots_put_each_density_in_its_place(ax):
    values = np.random.default_rng(0).uniform(size=(3, 2, 6))
    run = xr.Dataset(
        {"densities": (("time", "species", "patch"), values), "status": 0},
        {"time": [0, 1, 5], "species": ["a", "b"]},
    )
    drawn = jm.plot.phase_portrait(run, "b", ("a", 4), after=1, ax=ax).lines[-1].get_xydata().T
    np.testing.assert_array_equal(drawn, [values[1:, 1, 0], values[1:, 0, 4]])
    kernel, places = jm.kernels.Gaussian(2.0), np.arange(12).reshape(6, 2)
    space = jm.line(6, 6, kernel, edges="absorbing")
    drawn = jm.plot.snapshot(run, "b", time=2, space=space, ax=ax).lines[-1].get_xydata().T
    np.testing.assert_array_equal(drawn, [np.arange(6) - 2.5, values[1, 1]])
    space = jm.plane((3, 2), (3, 2), kernel, edges="absorbing")
    mesh = jm.plot.snapshot(run, space=space, ax=ax).collections[-1]
    np.testing.assert_array_equal(mesh.get_array(), values[2, 0].reshape(2, 3))
    np.testing.assert_allclose(mesh.get_coordinates()[[0, -1], [0, -1]], [[-1.5, -1], [1.5, 1]])
    dots = jm.plot.snapshot(run, space=jm.landscape(places, 1, kernel), ax=ax).collections[-1]
    np.testing.assert_array_equal(dots.get_offsets(), places)
    np.testing.assert_array_equal(dots.get_array(), values[2, 0])


def test_maps_of_exponents_and_attractors(ax):
    exponents = np.array([[[0.5, -1], [-np.inf, -np.inf]], [[-0.2, -3], [np.nan, np.nan]]])
    kinds = [[jm.Motion.CHAOTIC, jm.Motion.PERIODIC], [jm.Motion.FIXED, jm.Motion.FAILED]]
    dataset = xr.Dataset(
        {"exponents": (("a", "b", "exponent"), exponents), "kind": (("a", "b"), kinds)},
        {"a": [1, 2], "b": [10, 20]},
    )
    mesh = jm.plot.exponent_map(dataset, ax=ax).collections[-1]
    np.testing.assert_array_equal(mesh.get_array().filled(9), [[0.5, -0.2], [-0.2, 9]])
    assert mesh.norm(0) == 0.5
    mesh = jm.plot.attractor_map(dataset, "b", "a", ax=ax).collections[-1]
    legend = {h.get_label(): h.get_facecolor() for h in ax.get_legend().legend_handles}
    names = ["chaotic", "periodic", "fixed", "no result (see status)"]
    np.testing.assert_allclose(
        mesh.to_rgba(mesh.get_array()).reshape(4, 4), [*map(legend.get, names)]
    )
    table = xr.Dataset({"v": ("point", [3, 4])}, {"a": ("point", [2, 1]), "b": ("point", [5, 6])})
    dots = jm.plot.sweep_map(table, "v", ax=ax).collections[-1]
    assert (dots.get_offsets().tolist(), dots.get_array().tolist()) == ([[1, 6], [2, 5]], [4, 3])


def test_curves_over_wavenumbers_and_connectivity(ax):
    k = np.array([2.0, 0, 1])
    found = jm.dispersion(logistic(jm.line(40, 64, jm.kernels.Gaussian(1.0))), [1], k)
    jm.plot.dispersion_relation(found, label="one", ax=ax)
    k = np.sort(k)
    np.testing.assert_allclose(line_named(ax, "one"), [k, -1.1 + 0.1 * np.exp(-(k**2) / 2)])
    function = xr.Dataset(
        {"connectivity": ("mode", [0.0, -2]), "exponents": ("mode", [1.0, -1]), "status": 0}
    )
    dots = jm.plot.master_stability(function, jm.chain(3), ax=ax).collections[-1]
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [[-2, -1], [0, 1]])
    np.testing.assert_allclose(dots.get_offsets(), [[-0.5, 0.5], [-1.5, -0.5]])
    decays, grows = (handle.get_facecolor() for handle in ax.get_legend().legend_handles)
    np.testing.assert_allclose(dots.get_facecolors(), [grows, decays])


def test_a_harvested_stock_folds_where_it_should(ax):
    stock = jm.Flow(lambda x, p: p.r * x.n * (1 - x.n) - p.h)
    model = jm.Model(["n"], stock, params={"r": 1.0, "h": 0.1}, guess=[0.9])
    found = jm.branch(model, [0.9], "h", (0.05, 0.3))
    jm.plot.bifurcation_diagram(found, ax=ax)
    for label, sign, style in (("stable", 1, "-"), ("unstable", -1, "--")):
        h, n = line_named(ax, f"{label} equilibrium")
        np.testing.assert_allclose(n * (1 - n), h, atol=1e-9)
        assert h.min() == pytest.approx(0.05) and sign * (n.mean() - 0.5) > 0
        assert [v.get_linestyle() for v in ax.lines if v.get_label().startswith(label)] == [style]
    np.testing.assert_allclose(line_named(ax, "fold"), [[0.25], [0.5]], atol=1e-6)
    ax.clear()
    jm.plot.bifurcation_curves(found.follow(found.points[0], "r", (0.5, 1.1)), ax=ax)
    h, r = line_named(ax, "fold")
    np.testing.assert_allclose(h, r / 4, atol=1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel(), r.min()) == ("h", "r", pytest.approx(0.5))


def test_a_fit_is_drawn_against_its_data(ax):
    sample = np.sort(np.random.default_rng(0).lognormal(3, 0.8, 157))
    law = stats.lognorm(np.log(sample).std(), scale=stats.gmean(sample))
    fit = jm.fit_distances(sample, "lognormal")
    r, density = line_named(jm.plot.fit_curves(fit, ax=ax), "lognormal")
    np.testing.assert_allclose(density, law.pdf(r), 1e-6)
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, np.histogram(sample, edges, density=True)[0], atol=1e-12)
    band = ax.collections[0].get_paths()[0]
    assert band.contains_points(np.c_[r, density][20:60]).all()
    assert not band.contains_points(np.c_[r, 2 * density][20:60]).any()
    ax.clear()
    r, beyond = line_named(jm.plot.fit_tails(fit, band=False, ax=ax), "lognormal")
    np.testing.assert_allclose(beyond, law.sf(r), 1e-6)
    np.testing.assert_allclose(line_named(ax, "data"), [sample[:-1], np.arange(156, 0, -1) / 157])
    ax.clear()
    drawn = jm.plot.fit_quantiles(fit, ax=ax).lines[0].get_xydata().T
    np.testing.assert_allclose(drawn, [law.ppf((np.arange(157) + 0.5) / 157), sample], 1e-6)


def test_a_neutral_branch_is_not_drawn_as_unstable(ax):
    lotka_volterra = jm.Flow(lambda x, p: (x.n * (p.r - x.p), x.p * (x.n - 1)))
    model = jm.Model(("n", "p"), lotka_volterra, None, jm.ring(1), {"r": 1.0})
    jm.plot.bifurcation_diagram(jm.branch(model, (1.0, 1.0), "r", (0.5, 2.0)), ax=ax)
    assert {line.get_label() for line in ax.lines} == {"neutral equilibrium"}
