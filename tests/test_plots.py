import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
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
