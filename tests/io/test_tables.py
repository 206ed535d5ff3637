import contextlib
import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popjax as pj
from popjax.io.files import write_csv
from popjax.io.survey import read_survey

MODEL = pj.Model(
    classes={"site": ["north_sea", "île"]}, initial=1, processes=[], observations={"y": pj.observe.Normal(1, by="site")}
)
CLEAN = "year,north_sea,île\n2001,1325,12.5\n2002,,14\n2004,21500,9.25\n"
EXPECTED = [[1325, 12.5], [np.nan, 14], [np.nan, np.nan], [21500, 9.25]]
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "thousands commas": CLEAN.replace("1325", '"1,325"').replace("21500", '"21,500"').encode(),
    "thousands points": CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("1325", "1.325")
    .replace("21500", "21.500")
    .encode(),
    "thousands spaces": CLEAN.replace("1325", "1\u00a0325").encode(),
    "title": f"Pups by site, 2001 to 2004\n\n{CLEAN}".encode(),
    "empty rows and columns": "".join(f",{line},\n,,,,\n" for line in CLEAN.splitlines()).encode(),
    "case and spaces": CLEAN.replace("year,north_sea,île", " Year , North Sea ,ÎLE").encode(),
    "reordered": "île,year,north_sea\n9.25,2004,21500\n12.5,2001,1325\n14,2002,\n".encode(),
    "NA": CLEAN.replace(",,", ",NA,").encode(),
    "dash": CLEAN.replace(",,", ",\u2013,").encode(),
    "long": (
        "site,year,count\nîle,2001,12.5\nNorth Sea,2001,1325\nîle,2002,14\nnorth_sea,2004,21500\nîle,2004,9.25\n"
    ).encode(),
}


def values(source, model=MODEL):
    return read_survey(model, {"y": source}).series["y"].on(np.arange(2001, 2005))


def saved(folder, content):
    (folder / "y.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "y.csv"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    np.testing.assert_array_equal(values(saved(tmp_path, FORMS[form])), EXPECTED)


def test_frames_and_workbooks(tmp_path):
    frame = pd.read_csv(saved(tmp_path, CLEAN))
    frame.to_excel(tmp_path / "y.xlsx", startrow=2, startcol=1, index=False)
    for source in (frame, frame.set_index("year"), frame.melt("year", var_name="site"), tmp_path / "y.xlsx"):
        np.testing.assert_array_equal(values(source), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "2002,1,1\n", "y.csv, row 5, column 'year': 2002 is already in row 3"),
        (CLEAN.replace("14", "-1"), "y.csv, row 3, column 'île': -1 is negative"),
        (CLEAN.replace("14", "about 14"), "row 3, column 'île': 'about 14' is not a number"),
        (CLEAN.replace("north_sea", "north_see"), "column 'north_see'.*Did you mean 'north_sea'"),
        ("year,site,y\n2001,ile,3\n", "row 2, column 'site': unknown site 'ile'. Did you mean 'île'"),
        ("year;north_sea;île\n2001;1,325;3\n", "'1,325' could be 1.325 or 1325"),
        (CLEAN.replace("1325", "1,325"), "row 2: there is a value in column 4"),
        (CLEAN + "Total,22825,35.75\n", "row 5, column 'year': 'Total' is not a year"),
        ("", "empty"),
    ],
)
def test_mistakes_are_named_by_file_row_and_column(tmp_path, text, message):
    with pytest.raises(pj.InputError, match=message):
        values(saved(tmp_path, text))


def test_a_table_of_marked_animals_may_hold_notes_but_no_stray_numbers():
    model = pj.Model(initial=1, processes=[], observations={"y": pj.observe.CaptureRecapture(0.5, recapture=0.5)})
    table = {"release_year": [2001, 2002], "2002": [3, 0], "2003": [1, 4], "released": [10, 9], "by": ["net", "trap"]}
    assert read_survey(model, {"y": table}).series["y"].values.tolist() == [[3, 1, 6], [0, 4, 5]]
    with pytest.raises(pj.InputError, match="column '2OO4' is not a year"):
        read_survey(model, {"y": table | {"2OO4": [1, 1]}})


def test_a_count_settles_what_a_comma_means(tmp_path):
    model = pj.Model(initial=1, processes=[], observations={"y": pj.observe.Poisson()})
    assert values(saved(tmp_path, "year;y\n2001;1,325\n"), model)[0] == 1325


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 10**9), min_size=8, max_size=8), st.sampled_from([";,.", "\t.,", ";, ", ",.'"]))
def test_any_notation_round_trips(tmp_path_factory, cents, marks):
    delimiter, decimal, thousands = marks
    cells = [f"{c / 100:,.2f}".translate({ord(","): thousands, ord("."): decimal}) for c in cents]
    rows = [["year", "north_sea", "île"], *([str(2001 + i), *cells[2 * i : 2 * i + 2]] for i in range(4))]
    path = saved(tmp_path_factory.getbasetemp(), "\n".join(map(delimiter.join, rows)))
    np.testing.assert_allclose(values(path).ravel() * 100, cents)


@settings(derandomize=True, deadline=None, max_examples=500)
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 8),
    st.binary(max_size=4) | st.sampled_from([b'"', b",", b"\n", b"1e999"]),
)
def test_a_damaged_table_is_read_or_clearly_refused(tmp_path_factory, start, length, junk):
    content = CLEAN.encode()
    with contextlib.suppress(pj.InputError):
        assert values(
            saved(tmp_path_factory.getbasetemp(), content[:start] + junk + content[start + length :])
        ).shape == (4, 2)


def test_labels_cannot_become_formulas(tmp_path):
    write_csv(tmp_path / "t.csv", ["=cmd()"], [["@x"], ["-1+2"], [-1.5], ["6+"]])
    assert [row[0] for row in csv.reader((tmp_path / "t.csv").read_text().splitlines())] == [
        "'=cmd()",
        "'@x",
        "'-1+2",
        "-1.5",
        "6+",
    ]
