"""Scenario files: a TOML table for each scenario."""

import dataclasses
from pathlib import Path

from popjax.analysis.scenario import Scenario
from popjax.errors import InputError, located
from popjax.io.modelfile import typed
from popjax.io.toml import check_keys, read_text, read_toml
from popjax.model.processes import BLOCKS

_TYPES = {"covariates": dict, "rates": dict, "replace": dict, "remove": list, "add": list}


def load_scenarios(path: Path) -> dict[str, Scenario]:
    text, scenarios = read_text(path), {}
    with located(path):
        for name, fields in read_toml(text).items():
            with located(f"scenario '{name}'"):
                if not isinstance(fields, dict):
                    raise InputError(f"start each scenario with its name in brackets, as in [{name}].")
                check_keys(fields, [field.name for field in dataclasses.fields(Scenario)], [], _TYPES)
                fields["replace"] = {
                    key: typed(f"'{key}'", BLOCKS, block) for key, block in fields.get("replace", {}).items()
                }
                fields["add"] = [
                    typed(f"process {i}", BLOCKS, block) for i, block in enumerate(fields.get("add", []), 1)
                ]
                scenarios[name] = Scenario(**fields)
    return scenarios
