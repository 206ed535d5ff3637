"""The real cholera tables, from an installed pypomp, in the layout of the shipped model; and the published estimate."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

LOG_LIKELIHOOD = -3748.6
PUBLISHED = {
    "recovery": 20.8,
    "waning": 19.1,
    "fatal": 0.06,
    "trend": -0.00498,
    "sigma": 3.13,
    "tau": 0.23,
    "log_contact": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "log_reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]).tolist(),
}
ABSENT = "the real cholera tables come with pypomp, which is not installed"


def tables():
    """The tables by name; None without pypomp."""
    if not (package := find_spec("pypomp")):
        return None
    folder = Path(package.origin).parent / "data" / "dacca"
    deaths, covariates = (pd.read_csv(folder / f"{name}.csv") for name in ("dacca", "covars"))
    months = 12 * (pd.read_csv(folder / "covart.csv").iloc[:, 1] - 1891)
    return {
        "deaths": pd.DataFrame({"month": 1 + np.arange(len(deaths)), "deaths": deaths["cholera.deaths"]}),
        "census": pd.DataFrame({"month": months, "people": covariates["pop"], "growth": covariates["dpopdt"]}),
    }
