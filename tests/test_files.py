from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from support import field_data, logistic

import jaxmeta as jm
from jaxmeta._cli.main import main

CLEAN = "trap,distance_m,count\na,1.5,30\nb,12.25,4\nc,1200,0\n"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content):
    Path("f").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "f"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200.0"').replace("\n", "\r"),
        "Traps, spring 2024\nsite,north\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
        "sep=;\n" + CLEAN.replace(",", " ; ").replace("distance_m", "Distance (m)").upper(),
        '"","distance","count"\n"1",1.5,30\n"2",12.25,4\n"3",1200,0\n',
        '"distance" "count"\n"1" 1.5 30\n"2"  12.25 4\n"3" 1.2e3 0\n',
    ],
)
def test_saved_forms_read_as_the_clean_file(content):
    assert jm.read_counts(saved(content)).values.tolist() == [
        [1.5, 30, 1],
        [12.25, 4, 1],
        [1200, 0, 1],
    ]


@given(
    st.lists(st.floats(0, 1e6), min_size=1, max_size=9),
    st.sampled_from(["", "dist\n", "Acorns\n\nlength\n"]),
    st.sampled_from(["\n", "\r", "\r\n"]),
)
def test_a_single_column(values, header, end):
    text = header + "".join(f"{v:.2f}\n" for v in values)
    for form in (text, text.replace(".", ",")) if header else (text,):
        found = jm.read_distances(saved(form.replace("\n", end))).distance
        np.testing.assert_allclose(found, values, atol=0.0051)


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (["Patches"], [], ["Site", "Longitude", "Latitude"], [7, 4.5, 52], ["b", 5, 51.5]):
        book.active.append(row)
    book.save("f.xlsx")
    found = jm.read_patches("f.xlsx")
    assert (found.loc["7"].tolist(), found.attrs) == ([4.5, 52, 1], {"geographic": True})
    book.create_sheet("more").append([1])
    book.save("f.xlsx")
    with pytest.raises(ValueError, match="sheet="):
        jm.read_patches("f.xlsx")


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (jm.read_counts, CLEAN.replace("12.25", "12m"), "row 3, column 'distance_m': '12m'"),
        (jm.read_counts, CLEAN.replace("12.25", "12,25"), "row 3 has 4 cells"),
        (jm.read_counts, CLEAN.replace("30", "-3"), "row 2.*at least 0"),
        (jm.read_counts, CLEAN.replace("b,", '"b,'), "row 3.*quotation"),
        (jm.read_distances, "dist\nabc\n2\n3\n", "row 2.*'abc'"),
        (jm.read_counts, CLEAN + "Total,1213.75,34\n", "row 5.*summary"),
        (jm.read_distances, "a,b\n1,2\n3,4\n", "distance="),
        (jm.read_distances, "id\tdist\na\t1,200\nb\t3\n", "decimal="),
        (jm.read_distances, b"\x1f\x8b\x08\0\1\2", "not a text file"),
        (jm.read_matrix, "0,1\n0.5,0\n", 'sources="rows"'),
        (jm.read_edges, "from,to\na,b\na,b\n", "row 3.*row 2"),
        (jm.read_census, "site,year,n\na,1,2\na,1,3\n", "row 3.*twice"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(reader, content, message):
    with pytest.raises(ValueError, match=message):
        reader(saved(content))


def test_no_row_goes_in_silence_and_a_huge_file_is_refused():
    with pytest.warns(jm.JaxmetaWarning, match=r"left out 1 of 4 rows.*row 5"):
        assert len(jm.read_counts(saved(CLEAN + "d,NA,1\n"))) == 3
    with pytest.warns(jm.JaxmetaWarning, match="Windows-1252"):
        assert jm.read_patches(saved("site,x,y\nFée,1,2".encode("cp1252"))).index[0] == "Fée"
    with open("f", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        jm.read_distances("f")


def test_long_and_wide_censuses_and_labelled_matrices():
    for text in (
        "site,year,seen\na,2003,2\nb,2003,0\na,2000,1\n",
        ",X2000,X2003\na,1,2\nb,NA,0\n",
        "Year;a;b\n2000;1;\n2003;2;0\n",
    ):
        found = jm.read_census(saved(text))
        np.testing.assert_array_equal(found, [[1, 2], [np.nan, 0]])
        assert (found.index.tolist(), found.columns.tolist()) == (["a", "b"], [2000, 2003])
    assert jm.read_census(saved("2020-01-30,2020-02-02\n1,2\n")).columns.tolist() == [0, 3]
    for found in (
        jm.read_matrix(saved("to,b,a\na,0.25,0\nb,0,1\n")).matrix,
        jm.read_edges(saved("From,To,Weight\na,b,1\nb,a,0.25\n")).matrix.toarray(),
    ):
        assert found.tolist() == [[0, 1], [0.25, 0]]


def exported(result, **options):
    jm.export(result, "out.csv", **options)
    return pd.read_csv("out.csv")


def test_a_single_result_has_a_row_for_each_time_mode_or_parameter():
    model, times = logistic(jm.ring(2)), np.array([0, 0.5, 2])
    table = exported(jm.simulate(model, [0.1], times))
    assert table.time.tolist() == times.tolist() and table.status.tolist() == [0, 0, 0]
    np.testing.assert_allclose(table.densities_n_1, 1 / (1 + 9 * np.exp(-times)), 1e-6)
    table = exported(jm.stability(model, [1]), words=True)
    np.testing.assert_allclose(table[["mode", "growth"]], [[0, -1], [1, -1.2]])
    assert table.verdict.tolist() == ["stable"] * 2 and table.status.tolist() == ["success"] * 2
    logs = np.random.default_rng(0).normal(size=157)
    fit = jm.fit_distances(np.exp(logs), "lognormal")
    table = exported(fit).set_index("parameter")
    assert table.estimate.to_dict() == pytest.approx(
        {"scale": np.exp(logs.mean()), "shape": logs.std()}
    )
    assert table.covariance_shape["shape"] == pytest.approx(logs.var() / (2 * 157))
    jm.export(fit, "out.nc")
    xr.testing.assert_equal(xr.load_dataset("out.nc"), fit.to_xarray())
    with pytest.raises(TypeError, match="got a list"):
        jm.export([fit], "out.csv")


FLAGS = {"flag_values": [-1, 0, 3], "flag_meanings": "not_run success extinct"}


def test_a_result_that_found_nothing_keeps_its_status():
    nothing = xr.Dataset({"status": ((), 3, FLAGS), "x": ("found", [])}, attrs={"rows": "found"})
    assert exported(nothing, words=True).status.tolist() == ["extinct"]


@pytest.mark.parametrize("kind", [str, object, np.dtypes.StringDType()])
def test_words_and_text_survive_both_formats(kind):
    text = ["=1+1", 'a, "b"\nc', " @é", ""]
    dataset = xr.Dataset(
        {"status": ("site", [0, 3, -1, 77], FLAGS), "note": ("site", np.array(text, kind))},
        {"site": np.array(["-A1", "b", "c", "d"], kind)},
    )
    words = ["success", "extinct", "not_run", "77"]
    assert exported(dataset).status.tolist() == [0, 3, -1, 77]
    assert exported(dataset, words=True).fillna("").to_dict("list") == {
        "site": ["'-A1", "b", "c", "d"],
        "status": words,
        "note": ["'=1+1", text[1], "' @é", ""],
    }
    jm.export(dataset, "out.nc", words=True)
    read = xr.load_dataset("out.nc")
    assert [read[name].values.tolist() for name in ("status", "note")] == [words, text]
    assert read.site.values[0] == "-A1" and dataset.status.dtype.kind == "i"


def test_words_from_a_study_and_from_the_command():
    study = (
        '[model]\ncatalogue = "rosenzweig_macarthur"\n[analysis]\nkind = "stability"\n'
        '[axes]\nk = [4, 6]\n[output]\nresults = "out.csv"\nwords = true\n'
    )
    Path("s.toml").write_text(study)
    assert main(["run", "s.toml"]) == 0
    assert main(["export", "s.zarr", "words.csv", "--words"]) == 0
    assert main(["export", "s.zarr", "codes.csv"]) == 0
    # The paradox of enrichment sets in at k = 14 / 3.
    for name in ("out.csv", "words.csv"):
        assert pd.read_csv(name).verdict.tolist() == ["stable", "unstable_alone"]
    assert pd.read_csv("codes.csv").verdict.tolist() == [
        jm.Verdict.STABLE,
        jm.Verdict.UNSTABLE_ALONE,
    ]
    Path("s.toml").write_text(study.replace("true", '"yes"'))
    assert main(["run", "s.toml"]) == 2


def test_the_field_networks():
    pika, voles = (
        jm.read_patches(field_data(n)) for n in ("pika-coordinates.txt", "vole-patches.csv")
    )
    apart = jm.distances_between(pika[["x", "y"]], pika[["x", "y"]])
    np.testing.assert_allclose(
        apart, jm.read_matrix(field_data("pika-distances.txt")).matrix, atol=5.1e-5
    )
    census = jm.read_census(field_data("pika-census.txt"))
    assert (census.shape, census.isna().all(axis=1).sum(), len(voles)) == ((79, 21), 13, 685)
    loco, river = (
        jm.read_matrix(field_data("loco-connectivity.csv")),
        jm.read_edges(field_data("river-reaches.csv")),
    )
    assert abs(np.linalg.eigvals(loco.matrix)).max() == pytest.approx(17.7686, abs=5e-5)
    assert loco.matrix.sum(1)[[loco.matrix.sum(1).argmin(), loco.matrix.sum(1).argmax()]].round(
        2
    ).tolist() == [2.09, 34.82]
    assert connected_components(loco.matrix, connection="strong")[0] == 1
    assert sorted(np.bincount(connected_components(river.matrix)[1])) == [52, 111]
    for space in (
        jm.landscape(voles[["x", "y"]], voles.area, jm.kernels.Exponential(400.0)),
        jm.landscape(pika[["x", "y"]], 1, jm.kernels.Exponential(150.0)),
        jm.network(loco.matrix, normalise="largest"),
        jm.network(river.matrix),
    ):
        found, q = jm.stability(logistic(space), [1.0]), np.asarray(space.matrix())
        x = np.asarray(found.equilibrium[0])
        np.testing.assert_allclose(x * (1 - x) + 0.1 * (x @ q - x), 0, atol=1e-12)
        assert found.leading_growth == pytest.approx(
            np.linalg.eigvals(np.diag(0.9 - 2 * x) + 0.1 * q).real.max()
        )
        np.testing.assert_allclose(
            jm.simulate(logistic(space), [0.5], [0, 40]).densities[1, 0], x, 1e-6
        )
