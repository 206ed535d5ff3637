import dataclasses
import os
import re
import threading

import jax
import numpy as np
import pandas as pd
import pytest

import popjax as pj
from popjax.backend import cache, executables
from popjax.backend.fingerprints import fingerprint
from popjax.backend.jit import quick_jit
from popjax.io.modelfile import parse_model
from popjax.system.simulation import simulate_paths
from tests import enumerated

SEED = np.zeros(2, np.uint32)


@pytest.fixture
def events(tmp_path, monkeypatch):
    """The names of what JAX does, with the cache on."""
    monkeypatch.setenv("POPJAX_CACHE", str(tmp_path / "cache"))
    seen = []

    def listen(event, duration_secs, fun_name="", **_):
        seen.extend([event.rpartition("/")[2]] if "flat" in fun_name else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def simulated(model):
    system = pj.bind(model, enumerated.DATA)
    return quick_jit(simulate_paths, 3)(system, system.space.read(enumerated.PARAMS), SEED, 50)[0]["n"]


def test_a_model_file_is_neither_traced_nor_compiled_twice_and_never_stale(events):
    text = enumerated.FILE.read_text()
    first = simulated(parse_model(text, "a", None))
    assert "backend_compile_duration" in events
    events.clear()
    np.testing.assert_array_equal(simulated(parse_model(text, "b", None)), first)
    assert not events
    assert simulated(parse_model(text.replace('"births"', '"3 * births"'), "a", None)).mean() > 2 * first.mean()


def test_a_python_function_is_traced_again_and_compiled_only_if_it_has_changed(events):
    def with_rate(rate):
        return dataclasses.replace(enumerated.MODEL, processes=[lambda draw, n, context: draw.binomial(n, rate)])

    assert fingerprint(with_rate(0.5)) is None
    first = simulated(with_rate(0.5))
    events.clear()
    np.testing.assert_array_equal(simulated(with_rate(0.5)), first)
    assert "jaxpr_trace_duration" in events
    assert "backend_compile_duration" not in events
    assert simulated(with_rate(0.9)).mean() > first.mean()


def test_damaged_or_tampered_code_is_never_run(events):
    cache.write("a", b"first")
    cache.write("b", b"second")
    a, b = sorted(cache.folder().iterdir())
    assert (cache.read("a"), cache.folder().stat().st_mode & 0o077, a.stat().st_mode & 0o077) == (b"first", 0, 0)
    a.chmod(0o666)
    assert cache.read("a") is None
    b.replace(a)
    assert cache.read("a") is None
    first = simulated(enumerated.MODEL)
    for path in cache.folder().iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    np.testing.assert_array_equal(simulated(enumerated.MODEL), first)


def test_the_cache_drops_its_oldest_code_and_no_other_file(events, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST", 2500)
    for age, key in enumerate("ab"):
        cache.write(key, bytes(1000))
        os.utime(next(cache.folder().glob(f"{key}.*")), (age, age))
    (cache.folder() / "mine").write_bytes(bytes(9000))
    cache.read("a")
    cache.write("c", bytes(1000))
    assert sorted(path.stem for path in cache.folder().iterdir()) == ["a", "c", "mine"]


def test_other_data_prior_numbers_and_seed_compile_nothing(events):
    text, other = enumerated.FILE.read_text(), pd.read_csv(enumerated.FILE.with_suffix(".csv"))
    changed = re.sub(r'"Beta\(\d+', '"Beta(7.5', text)
    other[other.columns[-1]] = other[other.columns[-1]].to_numpy()[::-1]
    assert changed != text
    first = pj.fit(parse_model(text, "a", None), enumerated.DATA, filter="guided", particles=32, progress=False)
    events.clear()
    second = pj.fit(parse_model(changed, "a", None), other, filter="guided", particles=32, seed=1, progress=False)
    assert "backend_compile_duration" not in events
    assert not np.allclose(first.summary()["mean"], second.summary()["mean"], rtol=0.03)


def test_a_file_that_is_read_again_shares_code_until_it_or_its_model_changes(tmp_path):
    (path := tmp_path / "model.toml").write_text(enumerated.FILE.read_text())
    first = pj.bind(path, enumerated.DATA)
    assert jax.tree.structure(pj.bind(path, enumerated.DATA)) == jax.tree.structure(first)
    before = simulated(path)
    first.model.priors["births"] = pj.Prior("Gamma(1, 1)")
    assert pj.bind(path, enumerated.DATA).model.priors == pj.load_model(path).priors != first.model.priors
    path.write_text(path.read_text().replace('"births"', '"3 * births"'))
    assert simulated(path).mean() > 2 * before.mean()


def test_a_command_loads_what_it_used_before_and_runs_only_what_it_asks_for(events, monkeypatch):
    def scaled(factor):
        return float(quick_jit(lambda x: factor * x)(np.float32(1)))

    with executables.loading_ahead("a command"):
        assert scaled(2) == 2
    read, loaded = executables._read, threading.Event()
    monkeypatch.setattr(executables, "_read", lambda key: (read(key), loaded.set())[0])
    events.clear()
    with executables.loading_ahead("a command"):
        assert loaded.wait(60)
        loaded.clear()
        assert scaled(2) == 2
        assert not loaded.is_set()
    assert "backend_compile_duration" not in events
    with executables.loading_ahead("a command"):
        assert scaled(3) == 3
