import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pandas as pd
import pytest
import xarray as xr
from support import chain_matrix, logistic, predation, ring_matrix, run_python, scipy_run

import jaxmeta as jm

MODEL = jm.catalogue.rosenzweig_macarthur(jm.ring(3))
START = np.array([[4, 0.1, 1], [1, 1, 0.5]])


def test_a_grid_is_labelled_and_equals_solo_runs(compilations):
    over = {"k": np.linspace(2, 8, 37), "D": [0.1, 1.0, 2.0]}
    found = jm.sweep(lambda m: jm.stability(m, (1.3, 1.2)), MODEL, over)
    assert found.growth.dims == ("k", "D", "mode")
    assert found.species.values.tolist() == ["prey", "predator"]
    assert found.attrs["method"] == "modes"
    for k, D in [(2.0, 0.1), (5.0, 1.0), (8.0, 2.0)]:
        solo, member = jm.stability(MODEL.with_params(k=k, D=D), (1.3, 1.2)), found.sel(k=k, D=D)
        for name in found.data_vars:
            np.testing.assert_allclose(member[name], getattr(solo, name), atol=1e-13, err_msg=name)
    compilations.clear()
    again = jm.sweep(
        lambda m: jm.stability(m, (1.0, 1.0)), MODEL.with_params(h=0.4), over | {"D": [1, 2, 3]}
    )
    assert not compilations
    np.testing.assert_allclose(again.equilibrium.sel(species="prey"), 0.8 / (1 - 0.32))


def test_one_stiff_member_leaves_the_others_alone():
    rates, times = np.geomspace(0.01, 2, 256), np.linspace(0, 50, 11)
    rates[100] = 1e6
    model = MODEL.with_params(k=7)
    found = jm.sweep(lambda m: jm.simulate(m, START, times), model, {"D": rates})
    assert not found.status.any()
    assert found.steps[100] < 2000
    np.testing.assert_array_equal(found.time, times)
    for i in range(256):
        solo = jm.simulate(model.with_params(D=rates[i]), START, times)
        np.testing.assert_allclose(found.densities[i], solo.densities, atol=1e-9)
    np.testing.assert_allclose(
        found.densities[101],
        scipy_run(predation(ring_matrix(3), k=7, D=rates[101]), START, times),
        atol=1e-5,
    )


def test_patch_counts_share_one_compilation(compilations):
    model, times = MODEL.with_space(jm.chain(2)).with_params(k=7), np.linspace(0, 20, 5)

    def analysis(m):
        run = jm.simulate(m, jm.perturb(m, (1.3, 1.2), 0.5), times)
        return {
            "densities": run.densities,
            "amplitude": jm.summarise(run).amplitude,
            "shares": jm.mode_shares(run).shares,
        }

    compilations.clear()
    found = jm.sweep(analysis, model, {"patches": range(1, 12)})
    assert len(compilations) < 4
    for n in (1, 2, 7, 11):
        member = found.sel(patches=n)
        wanted = scipy_run(
            predation(chain_matrix(n), k=7), member.densities.values[0, :, :n], times
        )
        np.testing.assert_allclose(member.densities[..., :n], wanted, atol=1e-6)
        np.testing.assert_allclose(member.amplitude, np.ptp(wanted.mean(2), axis=0), atol=1e-6)
        np.testing.assert_allclose(member.shares[:, :n].sum("mode"), n > 1)
        assert member.densities[..., n:].isnull().all()


@pytest.mark.parametrize("build", [jm.ring, jm.complete, lambda n: jm.lattice(int(n**0.5))])
def test_padded_spaces_equal_plain_ones(build):
    def analysis(m):
        return {
            "jump": m.space.jump(jnp.arange(16.0) ** 2),
            "growth": jm.stability(m, [0.9]).growth,
        }

    found = jm.sweep(analysis, logistic(build(4)), {"patches": [1, 4, 9, 16]})
    for n in (1, 9):
        member, space = found.sel(patches=n), build(n)
        np.testing.assert_allclose(member["jump"][:n], space.jump(np.arange(n) ** 2.0))
        np.testing.assert_allclose(member.growth[:n], -1 + 0.1 * space.connectivity())
        assert member.growth[n:].isnull().all()


def test_points_axes_and_arguments_combine():
    points = pd.DataFrame({"r": [1.0, 2.0, 3.0], "stay": [0.0, 0.5, 1.0]})
    found = jm.sweep(
        lambda m, x0: {"sum": m.params["r"] + x0.sum() + m.space.connectivity()[1]},
        logistic(jm.ring(2)),
        {"x0": [[10, 20], [30, 40]]},
        points=points,
    )
    assert found["sum"].dims == ("point", "x0")
    np.testing.assert_allclose(found["sum"], [[29, 69], [31, 71], [33, 73]])
    np.testing.assert_array_equal(found.stay, points.stay)


def test_a_failure_keeps_its_cause_through_a_dict_of_bare_numbers():
    def analysis(m):
        return {
            "last": jm.simulate(m, [0.3], np.arange(0, 99)).densities[-1].sum(),
            "root": jnp.sqrt(m.params["r"] - 2.5),
        }

    with pytest.warns(jm.JaxmetaWarning, match="(?s)BAD_RATE.*DIVERGED.*NOT_FINITE"):
        found = jm.sweep(
            analysis, logistic(kind=jm.Map), points={"r": [2, 3, 5, 3], "m": [0, 0, 0, 1.5]}
        )
    assert found.status.values.tolist() == [
        jm.Status.NOT_FINITE,
        0,
        jm.Status.DIVERGED,
        jm.Status.BAD_RATE,
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": {"K": [1]}}, "Did you mean 'k'"),
        ({"over": {"k": []}}, "at least one value"),
        ({"over": {"k": [1, np.nan]}}, r"over\['k'\] holds nan at \[1\]"),
        ({"over": {"patches": [2.5]}}, "whole numbers"),
        ({"over": {"stay": [0, 2]}}, "at most 1, got 2"),
        ({"points": {"k": [1], "D": [1, 2]}}, "equally long"),
        ({"over": {"k": [1]}, "keep": ["grwth"]}, "Did you mean 'growth'"),
    ],
)
def test_bad_axes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.sweep(jm.stability, MODEL, **arguments)


def test_a_second_process_finds_its_compiled_code(tmp_path):
    script = """
import jaxmeta as jm, jax, sys
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
model = jm.Model(["n"], jm.Flow(lambda x, p: p.r * x.n * (1 - x.n)), params={"r": 1})
jax.numpy.ones(1).block_until_ready(); events.clear()
for backend in ("xla", "native"):
    found = jm.sweep(lambda m: jm.simulate(m, [0.1], [0, 1, 2]), model, {"r": [1, 2]}, backend=backend)
print(sum("cache_hits" in e for e in events), found.densities.dtype)
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": None,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": None,
        "JAXMETA_CACHE": str(tmp_path),
    }
    first, second = (run_python("-c", script, **settings).stdout.split() for _ in range(2))
    assert first == ["0", "float64"]
    assert int(second[0]) >= 1
    assert len(list(tmp_path.glob("jit_sweep_block*"))) == 1


def test_the_users_own_settings_are_kept():
    mine = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=5"
    script = (
        "import jaxmeta, os, sys\n"
        "print('jax' in sys.modules, os.environ['XLA_FLAGS'], os.environ['JAX_ENABLE_X64'])"
    )
    assert run_python("-c", script, XLA_FLAGS=mine, JAX_ENABLE_X64="0").stdout.split() == [
        "False",
        mine,
        "0",
    ]


def test_export_keeps_numbers_and_text(tmp_path):
    found = jm.sweep(
        lambda m: {"=SUM(A1)": m.params["r"] * jnp.array([1, 1j]), "b": m.params["m"] / 3},
        logistic(),
        {"r": [1, 2], "m": [5, 6, 7]},
    )
    jm.export(found, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv", converters={"b": float})
    assert table["'=SUM(A1)_imag_1"].tolist() == table["r"].tolist() == [1, 1, 1, 2, 2, 2]
    np.testing.assert_array_equal(table["b"], found["b"].values.ravel())
    plain = found.rename({"=SUM(A1)": "z", "=SUM(A1)_0": "part"})
    jm.export(plain, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as read:
        xr.testing.assert_equal(read.z_real + 1j * read.z_imag, plain.z)


def test_an_analysis_may_call_another_jax_library():
    def root(m):
        return optx.root_find(
            lambda x, _: x**2 - m.params["r"], optx.Newton(1e-12, 1e-12), jnp.ones(3), throw=False
        ).value

    found = jm.sweep(root, logistic(), {"r": [4, 9]})["value"]
    np.testing.assert_allclose(found, [[2] * 3, [3] * 3])
