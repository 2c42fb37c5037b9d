"""A store answers for its own sweep and no other, whatever has been upgraded since."""

import functools
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from released_sweeps import START, SWEEPS, predation, swept
from support import ROOT, logistic

import jaxmeta as jm
from jaxmeta._sweep import blocks, identity

OVER = {"r": np.linspace(1, 2, 20)}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents(store):
    return {path: path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}


def as_if_elsewhere(store, attribute="versions"):
    """Make a store look as if other versions, or another machine, had traced its sweep."""
    group = json.loads(Path(store, "zarr.json").read_text())
    group["attributes"] |= {attribute: '{"jax": "0.0"}', "code": '{"the traced sweep": "other"}'}
    Path(store, "zarr.json").write_text(json.dumps(group))


def unfinish(store):
    Path(store, "status", "c.3").unlink()


def released(name):
    with zipfile.ZipFile(ROOT / "tests" / "stored" / "0.1.0.zip") as archive:
        archive.extractall(members=[n for n in archive.namelist() if n.startswith(name + ".")])
    return name + ".zarr"


@pytest.mark.parametrize("name", SWEEPS)
def test_a_released_store_opens_and_resumes_from_its_own_call(name):
    store = released(name)
    before = xr.open_zarr(store).load()
    done = before.status != jm.Status.NOT_RUN
    assert done.all() != SWEEPS[name][-1]
    found = swept(name, store).load()
    xr.testing.assert_equal(found.where(done), before.where(done))
    assert (found.status != jm.Status.NOT_RUN).all()
    if not done.all():
        xr.testing.assert_allclose(found.where(~done), swept(name)[list(found)].where(~done))
        assert found.status.flag_meanings.split() == [code.name.lower() for code in jm.Status]
        assert json.loads(found.resumed)[0]["versions"] == identity.versions()


@pytest.mark.parametrize(
    ("name", "changed"), [("stability", 1.01), ("chaotic-map", 1.01), ("chaotic-flow", 1.5)]
)
def test_a_released_store_refuses_other_equations(name, changed):
    before = contents(store := released(name))
    with pytest.raises(ValueError, match=r"redone differ; for one, .* there, .*xarray.open_zarr"):
        swept(name, store, changed)
    assert contents(store) == before


@pytest.mark.parametrize("elsewhere", [None, "versions", "machine"])
def test_a_rare_invader_makes_another_sweep(elsewhere):
    local = jm.Flow(lambda x, p: (x.a * (1 - x.a / 1e6), p.r * x.b * (1 - x.b)))
    model = jm.Model(["a", "b"], local, params={"r": 1.0})

    def run(x0, end=50):
        return jm.sweep(lambda m: jm.simulate(m, x0, [0, end]), model, OVER, "run.zarr").load()

    wanted = run([1e6, 0.0])
    if elsewhere:
        as_if_elsewhere("run.zarr", elsewhere)
    unfinish("run.zarr")
    for other in [([1e6, 1e-6], 50), ([1e6, 0.0], 60)]:
        with pytest.raises(ValueError, match="holds a different sweep"):
            run(*other)
    xr.testing.assert_equal(run([1e6, 0.0]), wanted)


def test_the_rates_tell_a_slight_change_of_equations_under_any_version():
    def run(changed):
        return jm.sweep(
            lambda m: m.params["k"], predation(changed), {"k": [2, 3, 4, 5]}, "run.zarr"
        )

    # The first member's prey, in the first patch, at the first of the fixed states.
    prey, predator = 0.5 * (0.2 + np.array([1, 4]) * (5**0.5 - 1) / 2 % 1)
    wanted = prey * (1 - prey / 2) - prey * predator / (1 + 0.5 * prey)
    assert float(json.loads(run(1.0).rates)[0]) == pytest.approx(wanted, rel=1e-12)
    as_if_elsewhere("run.zarr")
    unfinish("run.zarr")
    with pytest.raises(ValueError, match="change in the model's equations"):
        run(1 + 1e-6)
    assert run(1 + 1e-15).value.values.tolist() == [2, 3, 4, 5]


def test_a_store_that_we_wrote_to_reopens_without_computing(monkeypatch):
    run = functools.partial(jm.sweep, lambda m: 2 * m.params["r"], logistic(), OVER, "run.zarr")
    run()
    as_if_elsewhere("run.zarr")
    unfinish("run.zarr")
    run()
    monkeypatch.delattr(blocks.Runner, "_block")
    np.testing.assert_array_equal(run().value, 2 * OVER["r"])


def test_a_callback_is_judged_by_what_it_returns():
    def run(table):
        look_up = functools.partial(np.interp, xp=np.linspace(0, 3, len(table)), fp=table)
        shape = jax.ShapeDtypeStruct((), float)

        def analysis(m):
            return jax.pure_callback(look_up, shape, m.params["r"], vmap_method="expand_dims")

        return jm.sweep(analysis, logistic(), OVER, "run.zarr").value

    run(np.ones(2001))
    unfinish("run.zarr")
    with pytest.raises(ValueError, match=r"value is 1 there, and 1.00001 here \(at r = "):
        run(np.r_[np.ones(10), np.full(1981, 1.00001), np.ones(10)])
    np.testing.assert_array_equal(run(np.ones(2001)), 1)


def analysis_of(version):
    """One analysis as successive releases might compute it."""

    def analysis(m):
        r, later = m.params["r"], version > 1
        found = {
            "size": r * (1 + 1e-6 * version) + (version == 3) * (r > 1.99),
            "steps": (10 * version * r).astype("int64" if later else "int32"),
            "status": (r < 1.3) * (not later),
        }
        return found | {"status": 1 * found["status"]} | ({"gained": r} if later else {})

    return analysis


@pytest.mark.filterwarnings("ignore:.* members failed")
def test_a_release_may_add_variables_count_steps_otherwise_and_mend_members():
    def run(version, **options):
        return jm.sweep(analysis_of(version), logistic(), OVER, "run.zarr", **options)

    run(1)
    with pytest.raises(ValueError, match="variable gained is absent there"):
        run(2)
    as_if_elsewhere("run.zarr")
    with pytest.raises(ValueError, match="variable gained is absent there"):
        run(2, keep=["size", "steps", "gained"])
    with pytest.warns(jm.JaxmetaWarning, match=r"1 of 12 members .*\(at r = 2\)"):
        run(3)
    unfinish("run.zarr")
    found = run(2)
    assert set(found) == {"size", "steps", "status"}
    np.testing.assert_allclose(found["size"], OVER["r"], rtol=3e-6)
    assert found.steps[3] == int(20 * OVER["r"][3])


def test_a_rough_run_may_be_repeated_roughly():
    def run(rtol, x0=START):
        def analysis(m):
            return jm.simulate(m, x0, np.linspace(0, 100, 11), rtol=rtol, atol=1e-6)

        return jm.sweep(analysis, predation(1.0), {"k": [3, 5, 7]}, "run.zarr").load()

    wanted = run(1e-3)
    as_if_elsewhere("run.zarr")
    # Another tolerance stands for another version's choice of steps.
    xr.testing.assert_equal(run(7e-4), wanted)
    with pytest.raises(ValueError, match="redone differ"):
        run(1e-3, 1.2 * START)


def test_a_store_of_classes_is_refused_if_a_boundary_has_moved():
    def run(boundary):
        return jm.sweep(lambda m: m.params["r"] > boundary, logistic(), OVER, "run.zarr")

    run(1.5)
    as_if_elsewhere("run.zarr")
    assert run(1.5).value.sum() == 10
    with pytest.raises(ValueError, match="1 of 20 members that were redone differ"):
        run(1.55)


def test_a_store_that_cannot_be_compared_says_so():
    def run():
        return jm.sweep(lambda m: {"status": 1}, logistic(), OVER, "run.zarr")

    with pytest.warns(jm.JaxmetaWarning, match="members failed"):
        run()
    as_if_elsewhere("run.zarr")
    with pytest.warns(jm.JaxmetaWarning) as said:
        run()
    assert "cannot be compared" in str(said[0].message)


@pytest.mark.parametrize(
    ("part", "name", "there", "here", "excused"),
    [
        ("analysis", "seeds", "1, 2", "2, 1, 1", True),
        ("analysis", "seeds", "none", "3", True),
        ("analysis", "seeds", "1", "2", False),
        (
            "model",
            "space",
            "network(3 patches, 6 links, 0a)",
            "network(3 patches, 4 links, ff)",
            True,
        ),
        ("model", "space", "ring(3)", "ring(4)", False),
        ("parameter", "k", "1.0", "1.5", False),
        ("variable", "growth", "float64 [3]", "float64 [4]", False),
        ("variable", "growth", "float64 [3]", "absent", False),
    ],
)
def test_which_facts_an_upgrade_may_word_otherwise(part, name, there, here, excused):
    assert identity.Difference(part, name, there, here).may_be_an_upgrade(None) == excused


def test_a_store_may_be_in_the_home_folder_or_behind_a_link(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "disk").mkdir()
    Path("link.zarr").symlink_to("disk")
    for store, place in [("~/run.zarr", "home/run.zarr"), ("link.zarr", "disk")]:
        jm.sweep(lambda m: 2 * m.params["r"], logistic(), OVER, store)
        np.testing.assert_array_equal(xr.open_zarr(place).value, 2 * OVER["r"])
