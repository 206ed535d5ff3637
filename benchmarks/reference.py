"""Where the real data are. They belong to others, and are not part of this project."""

import json
import os
from pathlib import Path

import pandas as pd

FOLDER = Path(os.environ.get("POPJAX_REFERENCE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SEAL = FOLDER / "grey_seal"
SEAL_LOG_LIKELIHOOD, SEAL_ERROR = -806.43, 0.04
ABSENT = f"the real data are not in {FOLDER}; set POPJAX_REFERENCE_DATA"
SIMULATED_SEAL = Path(__file__).resolve().parents[1] / "configs" / "grey-seal"


def seal_survey(scale=1, folder=SEAL):
    """The seal tables and the reference parameters, with the population divided by `scale`."""
    pups, estimate = (
        pd.read_csv(folder / f"{name}.csv", index_col="year") for name in ("pup_production", "independent_estimate")
    )
    params = json.loads((folder / ("reference_params.json" if folder == SEAL else "simulation.json")).read_text())
    params = params.get("params", params)
    params["chi"] = {region: value / scale for region, value in params["chi"].items()}
    pups = pups if scale == 1 else (pups / scale).round()
    return {"pups": pups, "estimate": estimate / [scale, 1, scale]}, params
