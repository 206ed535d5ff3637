"""Each kind of table goes through a fit, its files, and all that is worked out from it."""

import warnings

import pandas as pd
import pytest

import popjax as pj
from tests.kinds import KINDS, KINDS_FOLDER


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_from_the_check_to_the_paper(name, tmp_path):
    model, tables = pj.load_model(KINDS_FOLDER / f"{name}.toml"), KINDS[name]
    pj.check(model, tables).prior_predictive()
    pj.simulate(model, data=tables).save(tmp_path / "simulated")
    pj.bind(model, tmp_path / "simulated")
    made = pj.fit(model, tables, report=False, out=tmp_path / "fit", progress=False)
    fit = pj.load(tmp_path / "fit")
    assert fit.converged
    pd.testing.assert_frame_equal(fit.summary(), made.summary())
    with warnings.catch_warnings(action="error"):
        fit.report()
    assert set(fit.to_arviz().log_likelihood) == set(model.observations)
    assert fit.to_arviz(flat=True).observed_data["y"].notnull().all()
    assert set(fit.cross_validate(refits=0).table.index) == {*model.observations, "all"}
    assert fit.cross_validate("future", refits=1).points["elpd"].between(-20, 0).all()
    assert fit.predictive_check("freeman-tukey")["p_value"].notna().all()
