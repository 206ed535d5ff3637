"""Capture histories against a plain forward algorithm, one animal at a time."""

import contextlib
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import popjax as pj
from popjax.io.survey import read_survey
from popjax.model.observe import Histories, KnownFate
from popjax.system.model_system import System
from tests.io.test_tables import DAMAGE, damaged

QUICK_TO_COMPILE = True
YEARS = list(range(2001, 2007))
RAIN = {"year": YEARS, "rain": [0.3, -1.0, 0.5, 1.2, -0.4, 0.1]}
MORE = {"priors": {"s": "Beta(2, 2)"}, "covariates": ["rain"]}


def model_of(observation, **more):
    return pj.Model(observations={"birds": observation}, **MORE | more)


def ours(observation, table, params=None, **more):
    system = pj.bind(model_of(observation, **more), {"birds": table, "rain": RAIN})
    return float(jax.jit(System.side_log_likelihood)(system, system.space.read(params or {"s": 0.7})))


def plainly(table, start, step, emit):
    """`step(bird, t, since)` is the matrix into occasion t, and `emit(bird, t, since)` has a row for each code."""
    total = 0.0
    for _, bird in table.iterrows():
        history = bird[YEARS].to_numpy(float)
        first = int(np.argmax(history > 0))
        state = np.array(start(bird, int(history[first]), first), float)
        for t in range(first + 1, len(history)):
            state = state @ np.array(step(bird, t, t - first - 1))
            state = state if np.isnan(history[t]) else state * emit(bird, t, t - first - 1)[int(history[t])]
        total += bird.get("freq", 1) * np.log(state.sum())
    return total


def random_table(codes, dead=None, size=80, blanks=0.1, seed=0):
    rng = np.random.default_rng(seed)
    events = rng.choice([0] * len(codes) + codes, (size, len(YEARS))).astype(float)
    events[rng.random(events.shape) < blanks] = np.nan
    for row, first in zip(events, rng.integers(len(YEARS), size=size), strict=True):
        row[:first], row[first] = 0, rng.choice([code for code in codes if code != dead])
        if dead in row:
            row[np.argmax(row == dead) + 1 :] = 0
    columns = {
        "sex": rng.choice(["f", "m"], size),
        "mass": rng.normal(size=size).round(2),
        "freq": rng.integers(1, 4, size),
    }
    return pd.DataFrame(events, columns=YEARS).assign(**columns)


def three_states(s):
    return [[s, 1 - s, 0], [0, 0, 1], [0, 0, 1]]


@pytest.mark.parametrize("each", ["", " + 0.4 * mass"], ids=["shared", "individual"])
def test_live_and_dead_encounters_by_year_age_group_and_covariate(each):
    table = random_table([1, 2], dead=2)
    observation = Histories(
        [f"logistic(rain - 1{each})", "s * where(sex == 'f', 1, 0.8)"],
        recapture="p",
        recovery="0.3 + 0.1 * at_marking(rain)",
    )
    priors = {"s": "Beta(2, 2)", "p": pj.Prior("Beta(2, 2)", by=["interval", "sex"])}
    p = np.linspace(0.2, 0.8, 10).reshape(5, 2)

    def step(bird, t, since):
        young = special.expit(RAIN["rain"][t] - 1 + 0.4 * bird.mass * bool(each))
        return three_states(0.7 * (1 if bird.sex == "f" else 0.8) if since else young)

    def emit(bird, t, since):
        seen, found = p[t - 1, int(bird.sex == "m")], 0.3 + 0.1 * RAIN["rain"][t - since - 1]
        return np.array([[1 - seen, 1 - found, 1], [seen, 0, 0], [0, found, 0]])

    exact = plainly(table, lambda *_: [1, 0, 0], step, emit)
    assert ours(observation, table, {"s": 0.7, "p": p}, priors=priors) == pytest.approx(exact, abs=2e-3)


def test_uncertain_and_unseen_states():
    table = random_table([1, 2, 3, 4], dead=4)
    observation = Histories(
        {"breeder": "s", "idle, away": 0.6},
        states=["breeder", "idle", "away"],
        moves=[{"breeder -> idle": 0.3, "idle -> breeder": "logistic(rain)"}, {"idle -> away": 0.1}],
        recapture={"breeder": 0.8, "idle": 0.4},
        recovery={"breeder": 0.2, "idle, away": 0.1},
        codes={1: "breeder", 2: "idle", 4: "dead"},
        seen_as={"breeder -> 3": 0.25, "breeder -> 2": 0.05, "idle -> 3": 0.5},
        initial={"breeder": 0.7, "idle": 0.3},
    )
    recorded = np.array([[0, 0, 0], [0.7, 0, 0], [0.05, 0.5, 0], [0.25, 0.5, 0], [0, 0, 0]])

    def step(bird, t, since):  # the newly dead are split by whether they are found
        back, survival, found = special.expit(RAIN["rain"][t]), np.array([0.7, 0.6, 0.6]), np.array([0.2, 0.1, 0.1])
        moves = np.array([[0.7, 0.3, 0], [back, 1 - back, 0], [0, 0, 1]]) @ [[1, 0, 0], [0, 0.9, 0.1], [0, 0, 1]]
        live = np.column_stack([survival[:, None] * moves, (1 - survival) * found, (1 - survival) * (1 - found)])
        return np.vstack([live, [[0, 0, 0, 0, 1]] * 2])

    def emit(*_):
        seen = recorded * [0.8, 0.4, 0]
        seen[0] = 1 - seen.sum(0)
        return np.column_stack([seen, [0, 0, 0, 0, 1], [1, 0, 0, 0, 0]])

    exact = plainly(table, lambda bird, code, t: [*(recorded[code] * [0.7, 0.3, 0]), 0, 0], step, emit)
    assert ours(observation, table) == pytest.approx(exact, abs=2e-3)


def test_transients():
    table = random_table([1])
    table["stayed"] = table.index % 3 == 0
    observation = Histories("s", recapture=0.5, resident="logistic(rain)", known_resident="stayed", confirmation=0.4)

    def start(bird, code, t):
        resident = special.expit(RAIN["rain"][t])
        return [resident * 0.4, 0] if bird.stayed else [resident * 0.6, 1 - resident]

    exact = plainly(table, start, lambda *_: [[0.7, 0.3], [0, 1]], lambda *_: np.array([[0.5, 1], [0.5, 0]]))
    assert ours(observation, table) == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("dead", [False, True])
def test_histories_differ_from_their_m_array_by_its_multinomial_coefficient(dead):
    table, counts = random_table([1], blanks=0).drop(columns="freq"), np.zeros((5, 6))
    table[YEARS] = table[YEARS].where(table[YEARS].cumsum(axis=1) <= (2 if dead else 9), 0)
    for history in table[YEARS].to_numpy():
        times = [*np.flatnonzero(history), 6]
        for release, met in list(itertools.pairwise(times))[: 1 if dead else None]:
            counts[release : release + 1, met - 1] += 1
    m_array = pd.DataFrame(counts, columns=[*YEARS[1:], "never"]).assign(release_year=YEARS[:-1])
    survival = ["logistic(rain)", "s"] if dead else "s * logistic(rain)"
    if dead:
        pair = Histories(survival, recovery=0.3), pj.observe.RingRecovery(survival, 0.3)
    else:
        pair = Histories(survival, recapture=0.3), pj.observe.CaptureRecapture(survival, 0.3)
    coefficient = special.gammaln(counts.sum(1) + 1).sum() - special.gammaln(counts + 1).sum()
    assert ours(pair[0], table) + coefficient == pytest.approx(ours(pair[1], m_array), abs=2e-3)
    assert pj.bind(model_of(pair[0]), {"birds": table, "rain": RAIN}).sides["birds"].marked.size <= 6


def test_known_fate_by_month_with_a_death_during_a_gap(tmp_path):
    text = "id,m2001_11,m2001_12,m2002_01,m2002_02\na,1,1,1,1\nb,0,1,0,0\nc,1,,0,\nd,1,1,,\n"
    (tmp_path / "b.csv").write_text(text)
    december, january = 0.7, 0.35
    exact = np.log([december * january * 0.7, 1 - january, 1 - december * january, december]).sum()
    assert ours(KnownFate("where(lag(month) == 12, s / 2, s)"), tmp_path / "b.csv") == pytest.approx(exact, abs=1e-4)
    pairs = {"ch": ["101010", "001100", "100011"]}
    assert ours(KnownFate("s", pairs=True, first_year=2001), pairs) == pytest.approx(np.log(0.7**4 * 0.3**2), abs=1e-4)


FORMS = {
    "columns.csv": "sex,2001,2002,2003,2004\nf,1,0,1,0\nf,1,0,1,0\nm,0,1,1,NA\nm,0,0,1,2\n",
    "r.csv": '"","X2004","X2003","X2002","X2001","sex","freq"\n"1",0,1,0,1,"f",2\n'
    '"2",0,1,1,0,"m",-1\n"3",2,1,0,0,"m",1\n',
    "numbered.txt": "t1 t2 t3 t4 sex gone\n1 0 1 0 f 0\n1 0 1 0 f 0\n0 1 1 0 m 1\n0 0 1 D m 0\n",
    "strings.csv": "ch,freq,sex\n1010,2,f\n011.,1,m\n0012,1,m\n",
    "eaten.csv": "ch,freq,sex\n1010,2,f\n110,-1,m\n12,1,m\n",
    "encounters.csv": "ring,year,event,sex,gone\nA,2003,1,f,\nA,2001,1,f,\n"
    "B,2001,1,f,\nB,2003,1,f,\nB,2003,1,f,\n"
    "C,2002,1,m,\nC,2003,1,m,1\nD,2003,1,m,\nD,2004,2,m,\n",
    "mark.inp": "/* females,\n males */\n1010 2 0;\n/* ring 7 */ 0110 0 -1;\n\n0012 0 1 ;\n",
}


def in_form(name):
    options = {"lost": "gone"} if "gone" in FORMS[name] else {}
    options |= {"inp_groups": {"sex": ["f", "m"]}}
    return Histories("where(sex == 'f', s, 0.5)", recapture=0.4, recovery=0.2, first_year=2001, **options)


@pytest.mark.parametrize("name", FORMS)
def test_every_layout_means_the_same_and_is_simulated_into_one_that_reads_back(tmp_path, name):
    (path := tmp_path / name).write_text(FORMS[name])
    exact = np.log([(0.7 * 0.6 * 0.7 * 0.4 * (0.7 * 0.6 + 0.3 * 0.8)) ** 2, 0.5 * 0.4, 0.5 * 0.2]).sum()
    assert ours(in_form(name), path) == pytest.approx(exact, abs=1e-4)
    simulation = pj.simulate(model := model_of(in_form(name), covariates=[]), {"s": 0.7}, {"birds": path})
    simulation.save(tmp_path / "out")
    assert read_survey(model, tmp_path / "out").hashes() == simulation.data.hashes()


@settings(derandomize=True, deadline=None, max_examples=600)
@given(st.sampled_from(list(FORMS)), st.lists(DAMAGE, max_size=2))
def test_damaged_histories_are_read_or_clearly_refused(tmp_path_factory, name, changes):
    (path := tmp_path_factory.getbasetemp() / name).write_bytes(damaged(FORMS[name].encode(), changes))
    with contextlib.suppress(pj.InputError):
        assert read_survey(model_of(in_form(name), covariates=[]), {"birds": path}).series["birds"].values.ndim == 2


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("ch\n110\n121\n", {}, "row 3: .* met after it was found dead"),
        ("ch\n110\n000\n", {}, "row 3: .* never marked"),
        ("ch\n110\n170\n", {}, "row 3: unknown code '7'"),
        ("ch\n011\n10\n", {}, "row 3, column 'ch': '10' has 2 codes, and not 3"),
        ("ch\n1.1E+15\n", {}, "a spreadsheet has rounded"),
        ("ch\n101\n110\n", {"no_effort": [2002]}, "row 3: .* `no_effort`"),
        ("ch\n110\n", {"first_year": None}, "does not say in which years"),
        ("ch,mass\n110,1\n101,\n", {"survival": "logistic(mass)"}, "row 3: 'logistic.mass.' has no value"),
        ("ch\n110\n", {"survival": "logistic(mas)"}, "unknown name 'mas'.* add a column"),
        (
            "ch\n120\n201\n",
            {"states": ["a", "b"], "moves": {"a -> b": 0.5}},
            "row 3: the code '1' in 2003 is impossible",
        ),
        ("ch\n110\n", {"states": ["a", "b"], "codes": {1: "a, b", 2: "dead"}}, "row 2: .* under `initial`"),
        ("ch\n101\n110\n", {"recapture": "0.5 * (year != 2002)"}, "row 3: in 2002, its event has no chance"),
    ],
)
def test_an_impossible_history_is_refused_with_its_line(tmp_path, text, options, message):
    (tmp_path / "b.csv").write_text(text)
    observation = Histories(**{"survival": "s", "recapture": 0.5, "recovery": 0.5, "first_year": 2001} | options)
    with pytest.raises(pj.InputError, match=message):
        pj.check(model_of(observation), {"birds": tmp_path / "b.csv", "rain": RAIN})


def test_a_row_for_each_ringing():
    table = {"ringed": [2001, 2001, 2002], "died": [2003, None, 2003], "freq": [1, 5, 2]}
    exact = np.log(0.7 * 0.06) + 5 * np.log(1 - 0.06 * 1.7) + 2 * np.log(0.06)
    assert ours(Histories("s", recovery=0.2, marked="ringed", found="died"), table) == pytest.approx(exact, abs=1e-4)


def test_transitions_from_the_models_own_processes():
    table = random_table([1, 2, 3], dead=3).assign(age=lambda t: np.where(t.index % 2, "young", "adult"))
    year = [
        pj.Let("kind", "logistic(rain)"),
        pj.Survival({"young": "kind", "adult": "s"}),
        pj.Aging(),
        pj.Movement({"north": 0.1, "south": 0.3}, along="site"),
        pj.Birth(2, parents="adult", into="young"),
    ]
    more = {"classes": {"age": ["young", "adult"], "site": ["north", "south"]}, "initial": 9, "processes": year}
    codes = {1: "north", 2: "south", 3: "dead"}
    derived = Histories(from_model=True, recapture={"north": 0.6, "south": 0.3}, recovery=0.2, codes=codes)
    written = Histories(
        "where(age == 'young' and since_marking == 0, logistic(rain), s)",
        states="site",
        moves={"north -> south": 0.1, "south -> north": 0.3},
        recapture={"north": 0.6, "south": 0.3},
        recovery=0.2,
        codes=codes,
    )
    assert ours(derived, table, **more) == pytest.approx(ours(written, table, **more), abs=2e-3)
    with pytest.raises(pj.InputError, match="'set' sets the counts"):
        ours(derived, table, **more | {"processes": [pj.Set("n")]})


def test_simulated_histories_have_the_chances_of_the_likelihood():
    observation = Histories(
        "s",
        states=["a", "b"],
        moves={"a -> b": 0.3},
        recapture={"a": 0.6, "b": 0.3},
        recovery=0.4,
        resident=0.8,
        first_year=2001,
    )
    data = {"birds": {"ch": ["100"], "freq": [40_000]}, "rain": RAIN}
    events = pj.simulate(model_of(observation), {"s": 0.7}, data).data.series["birds"].values
    histories, counts = np.unique(np.nan_to_num(events).astype(int), axis=0, return_counts=True)
    chances = np.exp([ours(observation, {"ch": ["".join(map(str, history))]}) for history in histories])
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    assert np.abs((counts - 40_000 * chances) / np.sqrt(40_000 * chances)).max() < 4
