"""Where the real data are. They belong to others, and are not part of this project."""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("POPJAX_REFERENCE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SEAL = FOLDER / "grey_seal"
SEAL_LOG_LIKELIHOOD, SEAL_ERROR = -806.43, 0.04
ABSENT = f"the real data are not in {FOLDER}; set POPJAX_REFERENCE_DATA"
