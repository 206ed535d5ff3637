import contextlib
import csv
import dataclasses
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popjax as pj
from popjax.io.files import as_csv
from popjax.io.survey import read_survey
from popjax.io.tables.matrix import read_matrix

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
ROWS = [line.split(",") for line in CLEAN.replace(",,", ",NA,").splitlines()]
FORMS |= {
    name: text.encode()
    for name, text in {
        "write.table": '"year" "north.sea" "île"\n' + "".join(f'"{i}" {" ".join(ROWS[i])}\n' for i in (1, 2, 3)),
        "row names, empty notes": "year\tnorth_sea\tîle\tnotes\n"
        + "".join("\t".join([str(i), *ROWS[i], "NA\n"]) for i in (1, 2, 3)),
        "years as row names": CLEAN.replace("year", '""'),
        "years as row names, no corner": "north_sea île\n" + "\n".join(map(" ".join, ROWS[1:])),
        "aligned": "\n".join("".join(f"{cell:>11}" for cell in row) for row in ROWS),
        "savetxt": "# year north_sea île\n"
        + "\n".join(" ".join(f"{float(x.replace('NA', 'nan')):.18e}" for x in row) for row in ROWS[1:]),
        "across": "site,2001,2002,2004\nnorth_sea,1325,,21500\nîle,12.5,14,9.25\n",
        "across, from R": '"","X2004","X2002","X2001"\n"île",9.25,14,12.5\n"north_sea",21500,NA,1325\n',
        "across, with notes": "Pups\nregion,2001/02,2002/03,2004/05,notes\n"
        "north_sea,1325,,21500,fog\nîle,12.5,14,9.25,\n",
        "seasons": CLEAN.replace("2001", "2001/02").replace("2002", "2002-2003").replace("2004", "200405"),
        "comments": CLEAN.replace("2002", "# no boat\n#2003,1,1\n2002"),
        "an error in front": "".join(
            f"{x},{line}\n" for x, line in zip(["change", "#DIV/0!", "#N/A", 1], CLEAN.splitlines(), strict=True)
        ),
        "a second header": CLEAN.replace("2004", "year,north_sea,île,notes\n2004"),
        "a footnote": CLEAN + "\nSource: the survey of 2004\n",
        "semicolons in notes": "".join(f"{line},a; b\n" for line in CLEAN.splitlines()),
        "a note of two lines": CLEAN.replace("île", "île,notes").replace("12.5", '12.5,"fog,\nthen rain"'),
        "an unnamed note": CLEAN.replace("14", "14,fog, rain"),
        "dates that look decimal": "year;day;north_sea;île\n2001;14.10;1.325;12,5\n"
        "2002;1.10;;14\n2004;2.10;21.500;9,25\n",
        "long, with notes": "year,site,pups,notes\n2001,île,12.5,fog\n2001,north_sea,1325,\n"
        "2002,île,14,\n2004,north_sea,21500,\n2004,île,9.25,\n",
    }.items()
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
        (CLEAN.replace("12.5", '12.5,"fog'), "row 2 opens a quote"),
        (CLEAN.replace("12.5", '12.5,"fog').replace("9.25", '9.25,5"'), "row 2 opens a quote"),
        ("year\tnorth_sea\tîle\n2001\t980\t3\n2002\t1.100\t4\n", "'1.100' could be 1.1 or 1100"),
        ("year,north_sea,île,notes\n2001,9,990,\n2002,8,1,314\n", "row 3: '1,314' may be one number"),
        ("year,north_sea,île\n2001,990,\n2002,1,314,\n", "row 3: '1,314' may be one number"),
        ("year,north_sea,île\n2001,9,1,290\n2002,8,1,314\n", "row 2: there is a value in column 4"),
        ("year north_sea île\n2001 3 4\n2002 5\n", "row 3: it has 2 cells"),
        ("Date,Time,north_sea,île\n2001-05-14,0930,1,2\n", "column 'Date': it has dates, but no 'year'"),
        ("time,north_sea,île\n0930,1,2\n1015,1,2\n0845,1,2\n", "times of day"),
        ("year,north_sea,île\n99,1,2\n00,1,2\n01,1,2\n", "row 2, column 'year': .* with their century"),
        (CLEAN.replace("2002", "202"), "row 3, column 'year': 202 is 1,799 years from"),
        (CLEAN.replace("14", "none"), "Write 0 if there were none"),
        ("2000,1,2\n" + CLEAN, "row 1: it holds numbers, but lies above the header"),
        (CLEAN.replace("2004", "year,île,north_sea\n2004"), "row 4, column 'year': 'year' is not a year"),
        ("2001,1,2\n2002,1,2\n", "Add a header"),
        ("site,2001,202,2003\nîle,1,2,3\nnorth_sea,1,2,3\n", "column '202' is not a year"),
        ("site,2001,2002\nîle,1,2\nnorth_sea,x,2\n", "row 3, column '2001': 'x' is not a number"),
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


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("1,2,3", "not by years since release"),
        ("71,72,73", "full calendar year"),
        ("1970,1971,1972", "finds in the year after a release in 1970 go under 1971"),
        ("1971,1972,19733", "column '19733': it is far from the releases"),
        ("1970/71,1971/72,1972/73", "column '1970/71': a season could be either"),
    ],
)
def test_the_columns_of_an_m_array_are_calendar_years(tmp_path, columns, message):
    model = pj.Model(initial=1, processes=[], observations={"y": pj.observe.RingRecovery(0.5, recovery=0.5)})
    with pytest.raises(pj.InputError, match=message):
        values(
            saved(tmp_path, f"release_year,released,{columns}\n1970,100,9,4,1\n1971,90,0,8,3\n1972,80,0,0,7\n"), model
        )


def test_tables_that_share_no_calendar_and_codes_for_missing_values_are_named():
    with pytest.raises(pj.InputError, match=r"\(1 to 2\) and .* \(1960 to 2020\) do not overlap"):
        pj.bind("songbird", {"m_array": {"occasion": [1], "released": [9], "2": [3]}})
    model = dataclasses.replace(MODEL, covariates={"rain": "y"})
    table = {"year": [2001, 2002, 2003], "north_sea": [3, 9999, 4], "île": 2}
    with pytest.raises(pj.InputError, match="row 3, column 'rain': -999 stands out from the other values"):
        read_survey(model, {"y": table | {"rain": [-1.2, -999, 0.4]}})
    assert "column 'north_sea': 9999 stands out" in read_survey(model, {"y": table | {"rain": 1}}).cautions[0]


def test_estimates_of_whole_animals_are_read_with_their_thousands(tmp_path):
    animals = dataclasses.replace(MODEL, processes=[pj.Survival(0.5)])
    for text in ('year,north_sea,île\n2001,"1,325","2,000"\n', "year;north_sea;île\n2001;1.325;2.000\n"):
        assert values(saved(tmp_path, text), animals)[0].tolist() == [1325, 2000]
        with pytest.raises(pj.InputError, match=r"could be 1\.325 or 1325"):
            values(saved(tmp_path, text))


def test_workbooks_as_people_leave_them(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["year", "the year of the count; version", 2])
    sheet = book.create_sheet("counts")
    for row in [["year", "site", "n"], [2001, "île", 12.5], [None, "north_sea", 1325], [2002, "île", 14]]:
        sheet.append(row)
    for row in [[2002, "north_sea", "=BLANK"], [2004, "île", 9.25], [2004, "north_sea", 21500]]:
        sheet.append(row)
    sheet.merge_cells("A2:A3")
    sheet["XFD900"].number_format = "0.0"
    book.save(path := tmp_path / "y.xlsx")
    with pytest.raises(pj.InputError, match="row 5, column 'n': '=BLANK' is not a number"):
        values(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "z.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b'<c r="C5"', b'<c t="str" r="C5"')
            new.writestr(name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1"', content))
    np.testing.assert_array_equal(values(tmp_path / "z.xlsx"), EXPECTED)


def test_a_libreoffice_workbook(tmp_path):
    def cell(text):
        value = f'value-type="float" office:value="{text}"' if text[0].isdigit() else 'value-type="string"'
        return f"<table:table-cell office:{value}><text:p>{text}</text:p></table:table-cell>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    with zipfile.ZipFile(tmp_path / "y.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest></manifest:manifest>")
        book.writestr("content.xml", f'<office:body><table:table table:name="a">{rows}</table:table></office:body>')
    np.testing.assert_array_equal(values(tmp_path / "y.ods"), EXPECTED)


def test_the_account_covers_every_row_and_column(tmp_path):
    text = "Pups\n" + CLEAN.replace("île", "île,boats").replace("14", "14,3\n# fog")
    assert read_survey(MODEL, {"y": saved(tmp_path, text)}).tables["y"].account()[1:] == [
        "Years 2001 to 2004, 3 of them with rows.",
        "'north_sea': 2 values, 1 missing, from 1,325 to 21,500, total 22,825",
        "'île': 3 values, 0 missing, from 9.25 to 14, total 35.75",
        "Columns not used: 'boats'",
        "Skipped row 1: above the header",
        "Skipped row 5: a comment",
    ]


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


DAMAGE = st.tuples(
    st.integers(0, 120),
    st.integers(0, 8),
    st.binary(max_size=4) | st.sampled_from([b'"', b",", b"\n", b"1e999", b"#", b" ", b"\t", b";", b"2003", b"["]),
)


def damaged(content, changes):
    for start, length, junk in changes:
        content = content[:start] + junk + content[start + length :]
    return content


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=1500)
@given(st.sampled_from(list(FORMS.values())), st.lists(DAMAGE, max_size=3))
def test_a_damaged_table_is_read_or_clearly_refused(tmp_path_factory, content, changes):
    with contextlib.suppress(pj.InputError):
        assert values(saved(tmp_path_factory.getbasetemp(), damaged(content, changes))).shape == (4, 2)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(DAMAGE, max_size=3))
def test_a_damaged_m_array_is_read_or_clearly_refused(tmp_path_factory, changes):
    model = pj.Model(initial=1, processes=[], observations={"y": pj.observe.RingRecovery(0.5, recovery=0.5)})
    content = damaged(b"release_year,released,1971,1972,never\n1970,100,9,4,87\n1971,90,,8,82\n", changes)
    with contextlib.suppress(pj.InputError):
        assert (read_survey(model, {"y": saved(tmp_path_factory.getbasetemp(), content)}).series["y"].values >= 0).all()


MATRIX = "0,1.5,2\n0.5,0,0\n0,0.6,0.8\n"
MATRICES = {
    "plain": MATRIX,
    "spaces": MATRIX.replace(",", "  "),
    "MATLAB": "A = [0 1.5 2; 0.5 0 0; 0 0.6 0.8];",
    "NumPy": "array([[0. , 1.5, 2. ],\n       [0.5, 0. , 0. ],\n       [0. , 0.6, 0.8]])",
    "R prints": "     [,1] [,2] [,3]\n[1,]  0.0  1.5  2.0\n[2,]  0.5  0.0  0.0\n[3,]  0.0  0.6  0.8\n",
    "write.csv": '"","V1","V2","V3"\n"1",0,1.5,2\n"2",0.5,0,0\n"3",0,0.6,0.8\n',
    "write.table": '"V1" "V2" "V3"\n"1" 0 1.5 2\n"2" 0.5 0 0\n"3" 0 0.6 0.8\n',
    "pandas": ",0,1,2\n0,0,1.5,2\n1,0.5,0,0\n2,0,0.6,0.8\n",
    "numbered columns": "1,2,3\n" + MATRIX,
    "header": "a,b,c\n" + MATRIX,
    "row labels": "a,0,1.5,2\nb,0.5,0,0\nc,0,0.6,0.8\n",
    "titled": "Table 2. The matrix, 2001\nto,a,b,c\nc,0,0.6,0.8\na,0,1.5,2\nb,0.5,0,0\n\nFrom column to row\n",
    "labels last, and notes": "a,b,c,notes,to\n0,1.5,2,ok,a\n0,0.6,0.8,ok,c\n0.5,0,0,ok,b\n",
    "ages": "age;1;2;3\n1;0;1,5;2\n2;0,5;0;0\n3;0;0,6;0,8\n",
}


@pytest.mark.parametrize("form", MATRICES)
def test_every_form_of_a_matrix(tmp_path, form):
    assert read_matrix(saved(tmp_path, MATRICES[form])).to_numpy().tolist() == [[0, 1.5, 2], [0.5, 0, 0], [0, 0.6, 0.8]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("to,a,b,c\na,x,1,1\nb,1,0,0\nc,0,1,1\n", "row 2, column 'a': 'x' is not a number"),
        (MATRIX + "100,50,30\n", "4 rows and 3 columns"),
        (MATRIX.replace("1.5", "1") + "100,50,30\n", "4 rows and 3 columns"),
        ("0,1.5,2\n0.5,0,0\n", "2 rows and 3 columns"),
        ("0,1,2\n1,0,1.5\n2,0.5,0\n", "may be labels"),
        ("to,a,b\na,0,2\nb,0.5,0\nTotal,0.5,2\n", "row 4, 'Total', has no column"),
        (MATRIX.replace("0,1.5", ",1.5"), "row 1, column '1': an entry cannot be negative or missing"),
        (MATRIX.replace("0,1.5,2", "0,,"), "row 1, column '2': an entry cannot be negative or missing"),
    ],
)
def test_what_is_no_matrix_is_refused(tmp_path, text, message):
    with pytest.raises(pj.InputError, match=message):
        read_matrix(saved(tmp_path, text))


@settings(derandomize=True, deadline=None, max_examples=1000)
@given(st.sampled_from(list(MATRICES.values())), st.lists(DAMAGE, max_size=3))
def test_a_damaged_matrix_is_read_or_clearly_refused(tmp_path_factory, text, changes):
    with contextlib.suppress(pj.InputError):
        matrix = read_matrix(saved(tmp_path_factory.getbasetemp(), damaged(text.encode(), changes)))
        assert len(matrix) == len(matrix.columns) > 0


def test_labels_cannot_become_formulas(tmp_path):
    (tmp_path / "t.csv").write_bytes(as_csv(["=cmd()"], [["@x"], ["-1+2"], [-1.5], ["6+"]]))
    assert [row[0] for row in csv.reader((tmp_path / "t.csv").read_text().splitlines())] == [
        "'=cmd()",
        "'@x",
        "'-1+2",
        "-1.5",
        "6+",
    ]
