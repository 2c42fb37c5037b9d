"""What a release offered keeps working: its names, arguments, codes, commands and study files."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from promises import arguments, broken_calls, broken_promises, described
from support import ROOT

import jaxmeta as jm
from jaxmeta._cli.main import main

STORED = ROOT / "tests" / "stored"


def test_nothing_that_was_released_is_lost():
    records, today = sorted(STORED.glob("public-*.json")), described()
    assert records
    for record in records:
        assert not list(broken_promises(json.loads(record.read_text()), today))


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda a, b=1, *, c=2, **more: 0, None),
        (lambda a=None, b=1, d=0, *, e=3, c=2, **more: 0, None),
        (lambda a, b=1, c=2, **more: 0, None),
        (lambda a, d=0, b=1, *, c=2, **more: 0, "by position"),
        (lambda z, b=1, *, c=2, **more: 0, "lost a"),
        (lambda a, *, b=1, c=2, **more: 0, "by position"),
        (lambda a, /, b=1, *, c=2, **more: 0, "by name"),
        (lambda a, b=1, **more: 0, "lost c"),
        (lambda a, b=1, *, c=2: 0, "lost **"),
        (lambda a, b=1, *, c=3, **more: 0, "c=3, not 2"),
        (lambda a, b, *, c=2, **more: 0, "b=None, not 1"),
        (lambda a, b=1, *, c=2, d, **more: 0, "requires d"),
    ],
)
def test_only_additions_to_a_signature_pass(changed, fault):
    released = arguments(lambda a, b=1, *, c=2, **more: 0)
    faults = "; ".join(broken_calls(released, arguments(changed)))
    assert fault in faults if fault else not faults


def test_a_lost_name_a_new_number_and_a_property_turned_method_are_noticed():
    old = {"lost": None, "code": 1, "property": None, "kept": None}
    new = {"code": 2, "property": ["self"], "kept": None, "added": None}
    assert [fault.split()[0] for fault in broken_promises(old, new)] == ["lost", "code", "property"]


def test_a_study_of_format_1_runs_to_known_values(tmp_path):
    for name in ("study-1.toml", "study_1_model.py"):
        shutil.copy(STORED / name, tmp_path)
    assert main(["run", str(tmp_path / "study-1.toml")]) == 0
    found = xr.load_dataset(tmp_path / "study-1.nc")
    np.testing.assert_allclose(found.r, [0.5, 1.5, 2.5])
    np.testing.assert_allclose(found.m, [0.1, 0.2, 0.4])
    np.testing.assert_allclose(found.equilibrium, 2.0, rtol=1e-12)
    # Mode k of a ring of n multiplies by (1 - r) (1 - m + m cos(2 pi k / n)).
    for n in (3, 4):
        cosine = xr.DataArray(np.sort(np.cos(2 * np.pi * np.arange(n) / n)), dims="mode")
        wanted = np.log(abs((1 - found.r) * (1 - found.m + found.m * cosine)))
        growth = found.growth.sel(patches=n).isel(mode=slice(n))
        np.testing.assert_allclose(np.sort(growth), wanted, atol=1e-10)
    assert ((found.verdict == jm.Verdict.STABLE) == (found.r < 2)).all()
    table = pd.read_csv(tmp_path / "study-1.csv")
    assert (table.status == 0).all()
    np.testing.assert_allclose(table.leading_growth, np.log(abs(1 - table.r)), atol=1e-10)
    assert (tmp_path / "study-1.svg").exists()
    assert (tmp_path / "study-1.zarr" / "zarr.json").exists()
