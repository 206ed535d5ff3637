"""All that `import popjax` offers."""

from popjax import filters, inference, random
from popjax.analysis.scenario import Scenario
from popjax.api import notebook as _notebook  # noqa: F401 (it gives models their diagram)
from popjax.api.bench import bench
from popjax.api.checking import check, demography
from popjax.api.comparing import compare
from popjax.api.fitting import fit, load, update
from popjax.api.inputs import bind
from popjax.api.likelihood import loglik
from popjax.api.many import fit_many
from popjax.api.panels import panel
from popjax.api.result import Fit
from popjax.api.simulating import simulate
from popjax.errors import ConvergenceWarning, InputError
from popjax.io.modelfile import load_model
from popjax.model import observe
from popjax.model.context import Context
from popjax.model.data import Covariate
from popjax.model.draws import Draw
from popjax.model.laws import Law
from popjax.model.model import Model
from popjax.model.parameters.priors import Prior
from popjax.model.processes import (
    Aging,
    Birth,
    Dispersal,
    Environment,
    Founding,
    Growth,
    Harvest,
    Hazards,
    Immigration,
    Lag,
    Let,
    MarkovChain,
    Movement,
    Release,
    Repeat,
    Set,
    Survival,
    Transition,
)
from popjax.model.sites import Sites
from popjax.model.summaries import Summary
from popjax.system.functions import FromFunctions

__all__ = [
    "Aging",
    "Birth",
    "Context",
    "ConvergenceWarning",
    "Covariate",
    "Dispersal",
    "Draw",
    "Environment",
    "Fit",
    "Founding",
    "FromFunctions",
    "Growth",
    "Harvest",
    "Hazards",
    "Immigration",
    "InputError",
    "Lag",
    "Law",
    "Let",
    "MarkovChain",
    "Model",
    "Movement",
    "Prior",
    "Release",
    "Repeat",
    "Scenario",
    "Set",
    "Sites",
    "Summary",
    "Survival",
    "Transition",
    "bench",
    "bind",
    "check",
    "compare",
    "demography",
    "filters",
    "fit",
    "fit_many",
    "inference",
    "load",
    "load_model",
    "loglik",
    "observe",
    "panel",
    "random",
    "simulate",
    "update",
]
