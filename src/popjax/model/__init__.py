"""Population models: classes, rates, draws, processes and observations, compiled to a state-space system."""

import warnings

with warnings.catch_warnings():
    # In a notebook, NumPyro's progress bar complains that it has no widgets. Ours needs none.
    warnings.filterwarnings("ignore", "IProgress not found")
    import tqdm.auto  # noqa: F401

from popjax.model import observe

__all__ = ["observe"]
