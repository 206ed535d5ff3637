"""Field tables as people keep them. Each gives its right value, or a note or a refusal that names the cause."""

import csv
import dataclasses
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popjax as pj
from benchmarks import reference
from popjax.io.survey import read_survey
from popjax.io.tables.workbooks import read_sheets
from popjax.model.observe import Histories, KnownFate, RingRecovery, Rows, Visits

QUICK_TO_COMPILE = True
CASES = reference.FOLDER.parent / "cases" / "tables"
REFUSED = None
OUTCOMES = {
    "animal-identity/record-id": (-4.070, ""),
    "animal-identity/ring-case": (-1.671, "'A1' and 'a1'"),
    "animal-identity/excel-pit-tags": (REFUSED, "a spreadsheet has rounded"),
    "frequency-column/radio-khz": (REFUSED, "frequency = false"),
    "frequency-column/count-ignored": (-5.015, 'frequency = "count"'),
    "frequency-column/rows-freq-ignored": (-6.700, 'frequency = "Freq"'),
    "group-labels/case": (-7.561, "as one label"),
    "group-labels/word-never-matches": (REFUSED, "'female'"),
    "occasion-columns/two-digit-years": (REFUSED, "century"),
    "occasion-columns/last-starred": (REFUSED, "'2002*'"),
    "occasion-columns/year-typo": (-27.362, "between '2001' and '2020'"),
    "occasion-columns/numbered-covariates": (-4.070, ""),
    "zeros-and-blanks/long-with-zeros": (-4.070, ""),
    "zeros-and-blanks/blank-for-not-seen": (-2.903, "it has no 0"),
    "zeros-and-blanks/R-table": (-4.070, ""),
    "rows-lost-or-added/total-row": (-8.724, ""),
    "rows-lost-or-added/hash-ring": (REFUSED, "row 3"),
    "rows-lost-or-added/inp-unclosed-comment": (REFUSED, "row 2: a comment"),
    "wrong-value-column/R-csv2-one-column": (-6.422, ""),
    "wrong-value-column/id-as-value": (REFUSED, "no column 'fledged'"),
    "sites/unlisted-row-col": (REFUSED, "unknown square '1_12'"),
    "sites/year-columns": (-9.759, ""),
    "sites/year-established": (-9.759, ""),
    "wrong-cause/long-history": (REFUSED, "row 4"),
    "wrong-cause/dropped-occasion": (REFUSED, "'2001 (pilot)'"),
    "wrong-cause/inp-two-dimensions": (REFUSED, "inp_groups"),
    "formats/ld-dot": (-862.449, ""),
    "formats/ld-any-digit-is-death": (-123.859, ""),
    "formats/ld-without-pairs": (-1001.609, "pairs = true"),
    "formats/inp-two-factors": (-326.549, ""),
    "formats/nest-format": (-5.581, ""),
    "formats/recovery-matrix": (-14.873, ""),
    "formats/visits-across": (-54.600, ""),
    "formats/zip-by-visit": (-493.133, "acts on each visit"),
    "formats/blank-first-years-of-rows": (-106.684, "first_year = 2010"),
    "formats/column-named-month": (-74.141, ""),
    "formats/unit-labels-merged": (-160.102, ""),
    "formats/missing-code-999": (-18660.672, "999 stands out"),
    "formats/negative-normal": (-5.103, "approximate"),
    "formats/one-wide-row": (-14.968, "approximate"),
}
CURES = {
    "formats/ld-without-pairs": ({"pairs": True}, -880.194),
    "formats/zip-by-visit": ({"zero_inflation": None, "hidden_zero_inflation": "empty"}, -374.610),
    "frequency-column/radio-khz": ({"frequency": False}, -3.478),
    "frequency-column/count-ignored": ({"frequency": "count"}, -74.022),
}


def case_loglik(name, **changes):
    if not (folder := CASES / name).is_dir():
        pytest.skip(f"the cases are not in {CASES}")
    model = pj.load_model(folder / "model.toml")
    observations = {key: dataclasses.replace(part, **changes) for key, part in model.observations.items()}
    kind = "kalman" if model.surveys else "enumerated" if model.processes else "bootstrap"
    data = folder / "bad" if (folder / "bad").is_dir() else None
    return pj.loglik(dataclasses.replace(model, observations=observations), folder / "params.json", data, filter=kind)


@pytest.mark.parametrize("name", OUTCOMES)
def test_tables_that_were_once_misread(name):
    value, words = OUTCOMES[name]
    if value is REFUSED:
        with pytest.raises(pj.InputError) as refusal:
            case_loglik(name)
        assert words in str(refusal.value)
        return
    result = case_loglik(name)
    assert result.log_likelihood[0] == pytest.approx(value, abs=2e-3, rel=1e-6)
    assert [words in note for note in result.notes] == [True] * bool(words)
    if (clean := CASES / name / "clean").is_dir():
        assert not read_survey(pj.load_model(CASES / name / "model.toml"), clean).cautions


@pytest.mark.parametrize("name", CURES)
def test_the_key_that_a_note_names_settles_it(name):
    result = case_loglik(name, **CURES[name][0])
    assert (result.log_likelihood[0], result.notes) == (pytest.approx(CURES[name][1], abs=2e-3), [])


def model_of(observation, **priors):
    return pj.Model(priors={"phi": "Beta(1, 1)", "p": "Beta(1, 1)", **priors}, observations={"birds": observation})


def loglik(observation, text, path):
    path.write_text(text)
    return pj.loglik(model_of(observation), {"phi": 0.7, "p": 0.4}, {"birds": path}, particles=1).log_likelihood[0]


def test_unequal_intervals(tmp_path):
    first, second = 0.7**0.5, 0.7**3
    exact = np.log(first * 0.6 * second * 0.4) + 2 * np.log(first * 0.4 * (1 - second * 0.4))
    birds = Histories("phi", recapture="p", intervals=[0.5, 3], first_year=2001)
    assert loglik(birds, "101 1;\n110 2;\n", tmp_path / "mark.txt") == pytest.approx(exact, rel=1e-5)
    with pytest.raises(pj.InputError, match="3 intervals, and `intervals` 2"):
        loglik(birds, "1010 1;\n", tmp_path / "mark.txt")


def test_crossed_groups_run_with_the_last_dimension_fastest(tmp_path):
    (tmp_path / "birds.inp").write_text("11 1 2 3 4;\n")
    birds = Histories("phi", recapture="p", inp_groups={"site": ["east", "west"], "sex": ["f", "m"]})
    columns = read_survey(model_of(birds), tmp_path).series["birds"].columns
    found = dict(zip(zip(columns["site"], columns["sex"], strict=True), columns["frequency"], strict=True))
    assert found == {("east", "f"): 1, ("east", "m"): 2, ("west", "f"): 3, ("west", "m"): 4}


def test_nests_as_rmark_has_them_and_a_recovery_matrix_with_groups(tmp_path):
    nests = "FirstFound,LastPresent,LastChecked,Fate,Freq\n2,5,5,0,2\n1,3,6,1,1\n"
    exact = 8 * np.log(0.7) + np.log(1 - 0.7**3)
    assert loglik(KnownFate("phi"), nests, tmp_path / "nests.csv") == pytest.approx(exact, rel=1e-5)
    matrices = "recovery matrix group=1;\n9;\n10;\nrecovery matrix group=2;\n3 1;\n20;\n"
    exact = stats.multinomial.logpmf([3, 1, 16], 20, [0.12, 0.084, 0.796])
    assert loglik(RingRecovery("phi", "p", inp_group=2), matrices, tmp_path / "a.inp") == pytest.approx(exact, rel=1e-5)
    with pytest.raises(pj.InputError, match="Choose one with `inp_group`"):
        loglik(RingRecovery("phi", "p"), matrices, tmp_path / "a.inp")


def test_a_column_for_each_visit_with_its_covariates_reads_and_simulates_as_rows_do(tmp_path):
    visits = Visits("Binomial(hidden, p * wind)", hidden="Poisson(5 * phi)", unit=["site"])
    wide = loglik(visits, "site,y.1,y.2,wind.1,wind.2\na,1,3,0.5,1\nb,2,NA,0.8,NA\n", tmp_path / "birds.csv")
    pj.simulate(model_of(visits), {"phi": 0.7, "p": 0.4}, tmp_path).save(tmp_path / "made")
    assert pd.read_csv(tmp_path / "made" / "birds.csv").isna().sum().tolist() == [0, 0, 1, 0, 1]
    assert wide == pytest.approx(loglik(visits, "site,count,wind\na,1,0.5\na,3,1\nb,2,0.8\n", tmp_path / "long.csv"))


@pytest.mark.parametrize(
    ("observation", "text", "words"),
    [
        (Histories("phi", recovery="p", pairs=True), "ch\n1100\n1002\n", "Barker"),
        (
            Histories("phi", recapture="p"),
            "ring,tag,year\nA,x,2001\nA,y,2002\nB,y,2001\n",
            "could each be the `animal`",
        ),
        (Histories("phi * td", recapture="p"), "ch,td1,td2\n110,1,0.5\n", "lag\\(\\)"),
        (Histories("phi", recapture="p"), "ring,2001,2002\n" + "A,1,0\n" * 3000 + "B,1," + "x" * 10**5, "Shorten it"),
        (Rows("Poisson(phi)"), "nest,birds\nA,1\nB,3\nMean,2\n", "summary of the rows above"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(observation, text, words, tmp_path):
    with pytest.raises(pj.InputError, match=words):
        loglik(observation, text, tmp_path / "birds.csv")


def test_a_covariate_called_t_is_not_the_time():
    model = pj.Model(initial=1, observations={"y": pj.observe.Poisson()})
    with pytest.raises(pj.InputError, match="'T' and 'Jahr' could each hold the times"):
        read_survey(model, {"y": {"Jahr": [2001, 2002, 2003], "T": [9, 12, 11], "y": [1, 2, 3]}})


def test_merged_cells_of_an_ods_file():
    def cell(text, more=""):
        return f'<t:table-cell o:value-type="string" {more}><x:p>{text}</x:p></t:table-cell>'

    rows = [cell("a", 't:number-rows-spanned="2"') + cell("1"), "<t:covered-table-cell/>" + cell("2")]
    spaces = " ".join(f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table", "text"))
    sheet = '<t:table t:name="s">' + "".join(f"<t:table-row>{row}</t:table-row>" for row in rows) + "</t:table>"
    xml = f"<o:document-content {spaces}><o:body><o:spreadsheet>{sheet}</o:spreadsheet></o:body></o:document-content>"
    for short, name in (("o", "office"), ("t", "table"), ("x", "text")):
        for before in ("<", "</", " "):
            xml = xml.replace(f"{before}{short}:", f"{before}{name}:")
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", xml)
    assert read_sheets(content.getvalue())["s"][0] == [["a", "1"], ["a", "2"]]


# One study, saved in many layouts and spellings, with decoy columns.

YEARS = range(2001, 2007)


def histories(rng):
    marked = rng.integers(len(YEARS) - 1, size=25)
    met = (np.arange(len(YEARS)) >= marked[:, None]) & (rng.random((25, len(YEARS))) < 0.5)
    met[np.arange(25), marked] = met[0, 0] = met[0, -1] = True
    return met.astype(int), rng.choice(["female", "male"], 25)


def saved(met, sexes, rng):
    """The study as a header and rows, in a layout that `rng` picks."""
    name, layout = rng.choice(["ring", "Band", "ID", "animal", "Ring No", "tag"]), rng.integers(6)
    rings = [f"A{i}" if name != "tag" else str(98512100 + 7 * i) for i in range(len(met))]
    animals = list(zip(rings, sexes, met.tolist(), strict=True))
    if layout == 0:
        title = rng.choice(["{}", "y{}", "X{}", "Year {}", "yr_{}"])
        return [name, "sex", *map(title.format, YEARS)], [[ring, sex, *own] for ring, sex, own in animals]
    if layout == 1:
        return [name, "Sex", "ch"], [[ring, sex, "".join(map(str, own))] for ring, sex, own in animals]
    if layout == 2:
        counts = pd.Series([(sex, "".join(map(str, own))) for _, sex, own in animals]).value_counts()
        title = rng.choice(["freq", "Frequency", "count", "n", "Anzahl"])
        return ["sex", "ch", title], [[*key, count] for key, count in counts.items()]
    rows = [[ring, sex, year, seen] for ring, sex, own in animals for year, seen in zip(YEARS, own, strict=True)]
    if layout == 3:
        return [name, "sex", "year"], [row[:3] for row in rows if row[3]]
    title = rng.choice(["detected", "Seen", "Freq", "caught", "status", "result"])
    words = [("0", "1"), ("no", "yes"), ("FALSE", "TRUE"), ("not detected", "detected")][rng.integers(4)]
    return [name, "sex", "year", title], [[*row[:3], words[row[3]]] for row in rows]


def with_decoys(header, rows, rng):
    decoys = {
        "id": lambda i: i + 1,
        "record": lambda i: 1000 - i,
        "Freq": lambda i: 164_000 + 30 * i,
        "mass": lambda i: round(rng.normal(20, 2), 1),
        "wing": lambda i: rng.integers(70, 90),
        "notes": lambda i: rng.choice(["", "ring worn", "seen twice"]),
        "observer1": lambda i: rng.integers(2),
        "observer2": lambda i: rng.integers(2),
        "month": lambda i: rng.integers(4, 8),
        "site2003": lambda i: "wood",
    }
    taken = {title.lower()[:4] for title in header}
    for title in rng.permutation([title for title in decoys if title.lower()[:4] not in taken])[: rng.integers(5)]:
        at = rng.integers(len(header) + 1)
        header.insert(at, title)
        for i, row in enumerate(rows):
            row.insert(at, decoys[title](i))
    return header, rows


def as_read(path):
    """The animals of each sex and history, and any notes."""
    birds = Histories("phi", recapture="p", first_year=YEARS[0])
    survey = read_survey(model_of(birds, p=pj.Prior("Beta(1, 1)", by="sex")), {"birds": path})
    series = survey.series["birds"]
    keys = [(sex, *(events == 1)) for sex, events in zip(series.columns["sex"], series.values, strict=True)]
    return pd.Series(series.columns["frequency"]).groupby(pd.Series(keys)).sum().to_dict(), survey.cautions


def test_one_study_in_many_layouts_is_read_rightly_or_noted_or_refused(tmp_path):
    two_readings = {"Freq", "count", "n", "Anzahl", "status", "result", "Frequency"}
    for seed in range(400):
        rng = np.random.default_rng(seed)
        met, sexes = histories(rng)
        header, rows = with_decoys(*saved(met, sexes, rng), rng)
        with (path := tmp_path / "birds.csv").open("w", newline="") as file:
            csv.writer(file, delimiter=rng.choice([",", ";", "\t"])).writerows([header, *rng.permutation(rows)])
        truth = pd.Series([(sex, *(own == 1)) for sex, own in zip(sexes, met, strict=True)]).value_counts().to_dict()
        try:
            found, notes = as_read(path)
        except pj.InputError as refusal:
            found, notes = None, [str(refusal)]
        assert found == truth or notes, (seed, header)
        assert not notes or two_readings.intersection(header), (seed, header, notes)


@pytest.mark.parametrize("name", ["hoopoe", "white-stork", "grey-catbird", "black-grouse", "kestrel", "grey-seal"])
def test_real_tables_get_no_note(name, real_data):
    assert not read_survey(pj.load_model(name), real_data / name.replace("-", "_")).cautions


@pytest.mark.parametrize("typed", ["Mâle", "mâle.", "ma\u0302le", "\uff4dâle"])
def test_a_label_is_compared_however_it_was_typed(typed):
    rows = Rows("Poisson(where(sex == 'mâle', 2 * rate, rate))")
    model = pj.Model(priors={"rate": "Gamma(1, 1)"}, observations={"young": rows})
    data = {"young": {"sex": ["mâle", typed, "femelle"], "young": [3, 4, 1]}}
    expected = stats.poisson.logpmf([3, 4, 1], [3, 3, 1.5]).sum()
    assert pj.loglik(model, {"rate": 1.5}, data).log_likelihood[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("date", ["43892", "2 Mar 2020"])
def test_a_column_of_dates_never_counts_steps(date):
    observations = {"seen": pj.observe.Poisson()}
    model = pj.Model(step="week", first_step="2020-03-02", initial="poisson(9)", observations=observations)
    with pytest.raises(pj.InputError, match=f"row 2, column 'date': '{date}' is not a date"):
        read_survey(model, {"seen": {"date": [date], "seen": [7]}})
