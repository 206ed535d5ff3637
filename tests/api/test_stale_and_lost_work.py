"""No result comes from code that was compiled for an earlier model, and one fault costs only its own part."""

import logging
import subprocess
import sys
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import popjax as pj
from popjax.backend import cache, native
from popjax.backend.fingerprints import fingerprint
from popjax.backend.stamps import stamp
from popjax.io.ownership import working_in
from popjax.report import plots

QUICK_TO_COMPILE = True
DATA = {"y": {"y": [3, 4, 8]}}
SETTINGS = types.SimpleNamespace(effort=1.0)
EFFORT = 1.0


def mean_count(model):
    fit = pj.fit(model, DATA, method="mle", progress=False)
    return fit, float(fit.summary().loc["mean", "estimate"])


def test_a_changed_global_or_definition_is_noticed(monkeypatch):
    model = pj.Model(
        priors={"mean": "Gamma(1, 0.1)"},
        define={"effort": lambda context: EFFORT, "area": "1"},
        observations={"y": pj.observe.Rows("Poisson(mean * effort * area)")},
    )
    first, estimate = mean_count(model)
    assert estimate == pytest.approx(5, rel=0.01)
    assert pj.bind(model, DATA).model is first.model
    monkeypatch.setitem(globals(), "EFFORT", 2.0)
    model.define["area"] = "5"
    assert mean_count(model)[1] == pytest.approx(0.5, rel=0.01)
    with pytest.warns(UserWarning, match="has changed since this fit"), pytest.raises(pj.InputError):
        first.forecast()


def test_a_stamp_follows_all_that_a_function_can_read(monkeypatch):
    weights, module = np.ones(3), types.ModuleType("settings")
    module.__file__, module.effort = "settings.py", 1

    class Gear:
        nets = 1

        def __call__(self):
            return self.nets * helper()

    def helper():
        return EFFORT * SETTINGS.effort * module.effort * weights

    gear = Gear()
    stamps = [stamp(gear)]
    assert stamp(gear) == stamps[0]
    for owner, name in ((SETTINGS, "effort"), (module, "effort"), (Gear, "nets"), (gear, "nets")):
        monkeypatch.setattr(owner, name, len(stamps) + 1, raising=False)
        stamps.append(stamp(gear))
    weights[1] = 2
    assert len({*stamps, stamp(gear)}) == 6


def test_functions_that_differ_only_in_a_name_or_a_constant_have_other_fingerprints():
    def own(text):
        return eval(compile(text, pj.__file__, "eval"), {"__name__": "popjax"})

    assert (
        len({fingerprint(own(text)) for text in ("lambda x: x.a + 1", "lambda x: x.a + 2", "lambda x: x.b + 1")}) == 3
    )


def test_a_model_may_use_the_names_of_a_contexts_methods():
    model = pj.Model(
        priors=dict.fromkeys(["rate", "number", "probability"], "Beta(1, 1)"),
        initial=lambda c: 10 * jnp.exp(c.rate) + c.number / c.rate("probability"),
        observations={"y": pj.observe.Poisson(rate=lambda c: c.probability)},
    )
    params = {"rate": 0.5, "number": 0.4, "probability": 0.2}
    found = pj.loglik(model, params, {"y": {"year": [2001], "y": [4]}}, particles=1).log_likelihood[0]
    assert found == pytest.approx(stats.poisson.logpmf(4, 0.2 * (10 * np.exp(0.5) + 2)), rel=1e-5)


@pytest.mark.slow
def test_a_model_of_rows_alone_is_forecast_and_a_failed_section_costs_only_itself(monkeypatch):
    model = pj.Model(
        priors={"phi": "Beta(8, 2)", "w": pj.Prior("RandomWalk(0, 0.01 * [1, 1])", by="interval")},
        initial="poisson(100)",
        processes=[pj.Survival("phi"), pj.Release("20 * exp(w)", law="poisson")],
        observations={"y": pj.observe.Rows("Poisson(n)")},
    )
    fit = pj.fit(model, {"y": {"year": [2001, 2002, 2003], "y": [98, 95, 101]}}, method="kalman", progress=False)
    with pytest.raises(pj.InputError, match="the prior of 'w' lists a value for each fitted year"):
        fit.forecast(3)
    scenario = pj.Scenario()
    monkeypatch.setitem(model.priors, "w", pj.Prior("RandomWalk(0, 0.01)", by="interval"))
    fit = pj.fit(model, fit.survey, method="kalman", progress=False)
    assert fit.forecast(3, scenario).series().sel(year=2006).mean() == pytest.approx(100, abs=15)
    monkeypatch.setattr(plots, "correlations", lambda fit: 1 / 0)
    with pytest.warns(UserWarning, match="lacks its section 'correlations'"):
        page = fit.report()
    assert "ZeroDivisionError" in page
    assert "If nothing changes" in page


def test_one_bad_data_set_does_not_end_the_others():
    model = pj.Model(priors={"mean": "Gamma(1, 0.1)"}, observations={"y": pj.observe.Rows("Poisson(mean)")})
    with pytest.warns(pj.ConvergenceWarning):
        fits = pj.fit_many(model, {"bad": {"y": {"y": ["x", "3"]}}, "good": DATA}, method="mle", progress=False)
    assert fits.verdicts()["converged"].to_dict() == {"bad": False, "good": True}
    assert "'x' is not a number" in fits.failures["bad"]


def test_two_runs_cannot_share_a_folder(tmp_path):
    with working_in(out := tmp_path / "new" / "fit"):
        other = subprocess.run([sys.executable, "-m", "popjax", "fit", "model-1", "--out", out], capture_output=True)
    assert other.returncode == 2
    assert b"another run is writing" in other.stderr
    assert not list(tmp_path.iterdir())


def test_a_wrong_filter_and_a_huge_sum_are_refused_before_any_work():
    with pytest.raises(pj.InputError, match="Did you mean 'guided'"):
        pj.fit("no-such-model", method="pmmh", filter="guide")
    visits = pj.observe.Visits("Binomial(hidden, p)", hidden="Poisson(5)", unit=["plot"])
    model = pj.Model(priors={"p": "Beta(1, 1)"}, observations={"y": visits})
    with pytest.raises(pj.InputError, match="row 3: with a value of 123,456"):
        pj.bind(model, {"y": {"plot": [1, 1], "y": [3, 123_456]}})


def test_no_home_folder_means_no_cache(monkeypatch):
    def homeless(path):
        raise RuntimeError

    monkeypatch.setattr(Path, "expanduser", homeless)
    assert cache.user_folder() is None


@pytest.mark.skipif(native.compiler() is None, reason="there is no C compiler")
def test_a_kept_library_that_will_not_load_is_set_aside_and_a_failed_build_is_told(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("POPJAX_CACHE", str(tmp_path))
    cache.write("key", b"no library")
    assert native._from_cache("key") is None
    with caplog.at_level(logging.WARNING):
        assert not native._registered("false")
    assert "plain JAX" in caplog.text


def test_processes_share_the_data_sets_and_a_run_resumes(tmp_path):
    model = pj.Model(priors={"mean": "Gamma(1, 0.1)"}, observations={"y": pj.observe.Rows("Poisson(mean)")})
    data_sets, options = [{"y": {"y": [3, 4, last]}} for last in (5, 8, 11)], {"method": "mle", "progress": False}
    first = pj.fit_many(model, data_sets, out=tmp_path, share=(0, 2), **options)
    assert (first.names, (tmp_path / "verdicts.csv").exists()) == (["0", "2"], False)
    resumed = pj.fit_many(model, data_sets, out=tmp_path, resume=True, **options)
    assert list(resumed.fits) == ["1"]
    assert resumed.summary()["estimate"].tolist() == pytest.approx([4, 5, 6], rel=0.01)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["summaries.csv", "verdicts.csv"]
