"""Take models through all that a user would do with them. Run with `python -m benchmarks.lifecycle [NAME...]`.

A name is a shipped model, or a family of the random ones. Each is checked, simulated, fitted without its last survey,
saved, opened, reported on, forecast, analysed, and updated with that survey. Fits are cut short, since this looks for
crashes and not for accuracy. A refusal is printed with its reason.
"""

import argparse
import dataclasses
import tempfile
import time
import traceback
import warnings

import jax
import numpy as np

import popjax as pj
from benchmarks.random_models import FAMILIES, study
from popjax.io.modelfile import shipped_models


def simulated(name):
    if name in FAMILIES:
        made = study(list(FAMILIES).index(name))
        pj.check(made.model, made.data)
        return pj.simulate(made.model, data=made.data)
    pj.check(name)
    return pj.simulate(name, shipped_models()[name].with_suffix("") / "simulation.json")


def without_the_last_survey(simulation):
    series = dict(simulation.data.series)
    for name, request in simulation.model.requests.items():
        if request.kind in ("real", "amount", "positive", "count"):
            values = series[name].values.astype(float)
            values[-1] = np.nan
            series[name] = dataclasses.replace(series[name], values=values)
    return dataclasses.replace(simulation.data, series=series)


def report_in_full(fit):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The report lacks")
        fit.report()


def remarks(name, seconds):
    """A line for each stage that was refused or that crashed."""
    simulation = simulated(name)
    limit = {"max_seconds": seconds, "progress": False}
    with tempfile.TemporaryDirectory() as out:
        pj.fit(simulation.model, without_the_last_survey(simulation), out=out, target_ess=100, report=False, **limit)
        fit = pj.load(out, simulation.model)
    stages = {
        "report": lambda: report_in_full(fit),
        "forecast": lambda: fit.forecast(3).summary(),
        "demography": fit.demography,
        "update": lambda: pj.update(fit, simulation.data, draws=32, runs=2, **limit).summary(),
    }
    for stage, run in stages.items():
        try:
            run()
        except pj.InputError as error:
            yield f"{stage} was refused: {error}"
        except Exception:
            yield f"{stage} CRASHED: {traceback.format_exc()}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*shipped_models(), *FAMILIES])
    parser.add_argument("--seconds", type=float, default=30, help="for each fit and update")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.names:
        started = time.perf_counter()
        lines = list(remarks(name, options.seconds))
        print(f"{name}: {time.perf_counter() - started:.0f} s", *lines, sep="\n    ", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
