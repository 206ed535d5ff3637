import nbclient
import nbformat
import pytest

import popjax as pj
from tests.docs.pages import ROOT


class Watching(nbclient.NotebookClient):
    updates = ()

    def process_message(self, message, cell, index):
        if message["msg_type"] == "update_display_data":
            self.updates += (message["content"]["data"]["text/html"],)
        return super().process_message(message, cell, index)


@pytest.mark.slow
def test_the_example_notebook_shows_its_model_progress_and_fit():
    client = Watching(nbformat.read(ROOT / "examples" / "first_fit.ipynb", 4))
    outputs = [cell.outputs for cell in client.execute().cells if cell.cell_type == "code"]
    model, fit, plot, forecast = (shown[-1]["data"] for shown in outputs)
    assert "survival -&gt; aging -&gt; birth" in model["text/html"] and "data:image/png" in model["text/html"]
    assert "passed its checks" in fit["text/html"] and "<table" in fit["text/html"]
    assert "image/png" in plot and "image/png" in forecast
    assert sum("<progress value" in update for update in client.updates) > 2 and client.updates[-1] == ""
    assert not [output for shown in outputs for output in shown if output["output_type"] == "stream"]


def test_a_model_that_needs_its_tables_still_shows_and_its_name_stays_text():
    model = pj.Model(
        name="<b>mine",
        covariates=["rain"],
        initial=10,
        processes=[pj.Survival("logistic(rain)")],
        observations={"counts": pj.observe.Poisson()},
    )
    assert "&lt;b&gt;mine" in model._repr_html_()
    assert "check(model, data).diagram()" in model._repr_html_()
