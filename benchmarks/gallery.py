"""Redraw the manual's gallery, and its tutorial's figures. Run with `python -m benchmarks.gallery [NAME...]`.

A name is a shipped model, "tutorial" or "study". Each model gets its default fit, on its simulated tables.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

from PIL import Image

import popjax as pj
from benchmarks.shipped import against_truth
from popjax.analysis.fitted import short
from popjax.io.modelfile import shipped_models
from popjax.io.scenarios import load_scenarios
from popjax.report import plots
from popjax.report.figures import as_png
from popjax.report.maps import can_map

DOCS = Path(__file__).parents[1] / "docs"
INTRODUCTION = """# Gallery

Most of the shipped models, each with its year, its file, and its default fit to a **simulated** survey.
`popjax fit NAME --out DIR` repeats one, and `popjax models NAME > mine.toml` gives its file to change. Each file says
where any real data are published.

In a diagram, a dashed arrow is random. In a fit, the circles are the data, and the band is the 95% interval of their
expectation.
"""


def keep(figure, name):
    picture = Image.open(io.BytesIO(as_png(figure))).convert("RGB")
    shaded = any(ax.get_label() == "<colorbar>" for ax in figure.axes)
    fewer = picture.quantize(256) if shaded else picture.quantize(48, Image.Quantize.FASTOCTREE)
    fewer.save(DOCS / "figures" / f"{name}.png", optimize=True)


def section(name):
    fit = pj.fit(name, progress=False)
    if not fit.converged:
        raise RuntimeError(fit)
    keep(pj.check(name).diagram(), f"{name}-year")
    keep(plots.maps(fit) if can_map(fit) and fit.system.classes.shape[-1] > 100 else fit.plot(), f"{name}-fit")
    verdict = against_truth(fit, fit.summary()).removeprefix("simulated: ").partition(",")[0]
    print(f"{name}: {fit.run['timings']['fit_seconds']:.0f} s, {against_truth(fit, fit.summary())}", flush=True)
    return (
        f"## {name}\n\n{fit.model.description}.\n\n![The year of {name}](figures/{name}-year.png)\n\n"
        f"[{name}.toml](../configs/{name}.toml)\n\n![The fit of {name}](figures/{name}-fit.png)\n\n"
        f"The fit passes its checks, with {verdict}.\n"
    )


def tutorial():
    page = (DOCS / "tutorial.md").read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        texts = re.findall(r"```(?:csv|toml)\n(.*?)```", page, re.DOTALL)
        for name, text in zip(("counts.csv", "ibex.toml", "plans.toml"), texts, strict=True):
            Path(name).write_text(text)
        check, fit = pj.check("ibex.toml"), pj.fit("ibex.toml", progress=False)
        keep(check.diagram(), "tutorial-diagram")
        keep(check.prior_predictive(), "tutorial-prior")
        keep(fit.plot(), "tutorial-fit")
        keep(fit.forecast(15, load_scenarios(Path("plans.toml"))).plot(threshold=80), "tutorial-forecast")
    table = fit.summary().drop(columns="mcse").rename_axis(None).to_string(float_format=short)
    (DOCS / "tutorial.md").write_text(re.sub(r"(?s)```text\n.*?```", f"```text\n{table}\n```", page))


def study():
    fit = pj.fit("hoopoe", progress=False)
    for plot in (plots.rates, plots.growth, plots.changes):
        keep(plot(fit, fit.drivers()), f"study-{plot.__name__}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    (DOCS / "figures").mkdir(exist_ok=True)
    pages = {"tutorial": tutorial, "study": study}
    for name in parser.parse_args().names or [*pages, *shipped_models()]:
        if name in pages:
            pages[name]()
            continue
        written, page = section(name), DOCS / "gallery.md"
        parts = re.split(r"(?m)^(?=## )", page.read_text())[1:] if page.exists() else []
        sections = {part.split()[1]: part.rstrip() + "\n" for part in [*parts, written]}
        page.write_text("\n".join([INTRODUCTION, *(sections[name] for name in shipped_models() if name in sections)]))


if __name__ == "__main__":
    main()
