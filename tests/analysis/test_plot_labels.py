from types import SimpleNamespace

import numpy as np
import xarray as xr

from popjax.report.rates import changes


def test_long_names_are_shortened_but_never_made_alike():
    alike = [f"survival[first winter,{side} islands of the far north]" for side in ("inner", "outer")]
    sources = [*alike, "births[adults of six or more,the mainland]"]
    change = xr.DataArray(
        np.random.default_rng(0).normal(size=(5, 4, 3)),
        {"year": range(4), "source": sources},
        ["draw", "year", "source"],
    )
    fit = SimpleNamespace(labels=[], model=SimpleNamespace(step="year", calendar=SimpleNamespace(is_plain=True)))
    labels = {text.get_text() for text in changes(fit, xr.Dataset({"change": change})).axes[0].get_legend().get_texts()}
    assert labels == {*alike, "births[adu...the mainland]", "all else"}
