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
