import contextlib
import re
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popjax as pj
from popjax.io.modelfile import parse_model, shipped_models
from popjax.io.survey import read_survey

QUICK_TO_COMPILE = True
PATH = shipped_models()["model-3"]
TEXT = PATH.read_text()


@pytest.mark.parametrize("name", shipped_models())
def test_every_shipped_model_binds_to_its_labelled_simulated_survey(name):
    model = pj.load_model(name)
    assert set(read_survey(model).simulated) == set(model.tables)
    assert pj.bind(model).steps > 5


def test_a_simulation_is_saved_in_the_layout_of_its_tables(tmp_path):
    simulation = pj.simulate("model-3", seed=4)
    simulation.save(tmp_path)
    survey = read_survey(simulation.model, tmp_path)
    assert survey.simulated == ("counts",)
    assert survey.hashes() == simulation.data.hashes() != read_survey(simulation.model).hashes()
    (tmp_path / "counts.csv").write_text("year,north,south\n2001,3,4\n")
    assert read_survey(simulation.model, tmp_path).simulated == ()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[priors]", "[prior]", "unknown key 'prior'. Did you mean 'priors'"),
        ('"Survival"', '"Survivl"', "process 1: unknown type 'Survivl'. Did you mean 'Survival'"),
        ("parents =", "parent =", r"process 4 \(Birth\): unknown key 'parent'. Did you mean 'parents'"),
        ('rate = "births"', "", "the key `rate` is missing"),
        ('along = "site"', "along = 3", "`along` must be text"),
        ('rate = "mu"', "rate = \"open('x').read()\"", "may hold only numbers"),
        ('rate = "mu"', "rate = 1.2", "process 'movement': a probability must be from 0 to 1"),
        ('age = ["young", "adult"]', "age = 1000000000", "the limit is 100,000 classes"),
        ("format_version = 1", "format_version = 2", "Upgrade popjax"),
        ("format_version = 1", 'format_version = "1"', "as a number with no quotes"),
        ("model-3/counts.csv", r"C:\Users\counts.csv", "A backslash starts an escape"),
        ("model-3/counts.csv", r"data\new.csv", "A backslash starts an escape"),
        ("[classes]", "[classes", "not valid TOML"),
        ("[classes]", "#" * 2**20, "the limit for this kind of file is 1 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    shutil.copytree(PATH.with_suffix(""), tmp_path / "model-3")
    (tmp_path / "mine.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(pj.InputError, match=f"mine.toml: .*{message}"):
        pj.bind(tmp_path / "mine.toml")


VALUES = [match.span(1) for match in re.finditer(r"= (.*)", TEXT)]


@settings(derandomize=True, deadline=None, max_examples=250)
@given(
    st.sampled_from(VALUES),
    st.sampled_from(["0", "-1", "1.5", "nan", "true", '""', '"n"', '"young"', "[]", "[1]", "[[1]]", "{}", "{ a = 1 }"]),
)
def test_any_value_is_accepted_or_clearly_refused(span, value):
    with contextlib.suppress(pj.InputError):
        assert (
            np.prod(pj.bind(parse_model(TEXT[: span[0]] + value + TEXT[span[1] :], "x", PATH.parent)).classes.shape) > 0
        )


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 30),
    st.sampled_from(["", "\n", '"', "[", "]]", "=", "1", "x.", "\\", "{"]),
)
def test_a_damaged_file_is_accepted_or_clearly_refused(start, length, junk):
    with contextlib.suppress(pj.InputError):
        assert pj.bind(parse_model(TEXT[:start] + junk + TEXT[start + length :], "x", PATH.parent)).steps > 0


ATOMS = st.sampled_from(
    ["n", "mu", "year", "0", "1e308", "-2", "'young'", "'site'", "[1, 2]", "()", "True", "1j", "1or 2"]
)
FORMS = ["{} + {}", "{} / {}", "{} ^ {}", "{} % {}", "{}[{}]", "{} < {}", "sum({}, {})", "lag({}, {})", "not {} or {}"]
FORMS += [
    "normal({}, {})",
    "binomial({}, {})",
    "max({}, x={})",
    "to({}) * round({})",
    "Beta({}, {})",
    "{}({})",
    "{} {}",
]


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=250)
@given(
    st.recursive(ATOMS, lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part), max_leaves=4),
    st.sampled_from(['rate = "mu"', 'mu = "']),
)
@pytest.mark.filterwarnings("error::SyntaxWarning")
def test_any_expression_is_accepted_or_clearly_refused(expression, place):
    text = re.sub(f"(?m)^{place}.*", f'{place.split()[0]} = "{expression}"', TEXT)
    with contextlib.suppress(pj.InputError):
        assert pj.bind(parse_model(text, "x", PATH.parent)).steps > 0


def test_a_definition_is_worked_out_once_however_often_others_use_it():
    uses = []
    define = {"d0": lambda context: uses.append(1) or 0.5} | {f"d{i + 1}": f"(d{i} + d{i}) / 2" for i in range(18)}
    model = pj.Model(initial=9, define=define, processes=[pj.Survival("d18")], observations={"y": pj.observe.Poisson()})
    assert pj.check(model, {"y": {"year": [1, 2], "y": [9, 4]}}).matrix.to_numpy().item() == 0.5
    assert len(uses) < 18


def test_parameter_files(tmp_path):
    (path := tmp_path / "p.json").write_text('{"phi_0": [0.5], "phi_1": [0.8], "births": [0.4]}')
    assert pj.check("model-1", params=path).matrix.loc["adult", "young"] == 0.5
    path.write_text('{"phi_0": 0.5, "phi_1": 0.8, "births": 0.4, "phi_0": 0.9}')
    with pytest.raises(pj.InputError, match="'phi_0' is given 2 times"):
        pj.check("model-1", params=path)
