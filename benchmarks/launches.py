"""How well a fit fills accelerators, by counting. Run with `python -m benchmarks.launches`.

The fits run on virtual CPU devices, with the chains and batches that an accelerator would be given. The counts are
those that it would see. Nothing here says how fast it would be.
"""

import argparse
from unittest import mock

import jax

import popjax as pj
from popjax.execution import runner
from popjax.inference import Problem
from popjax.inference.sampling import solve


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="model-1")
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 8)
    system = pj.bind(options.model)
    for method in ("auto", "pmmh"):
        for count in (1, 8):
            with mock.patch.object(runner, "tuned_for_cpu", lambda: False):
                running = runner.Runner(jax.devices()[:count])
                posterior = solve(Problem(system, system.space, 0, running), method, {})
            usage = running.usage
            print(
                f"{method} on {count} devices: {posterior.diagnostics['chains']} chains, {usage['launches']} launches, "
                f"{usage['filled'] / usage['slots']:.1%} of {usage['slots']:,} slots filled; "
                f"ESS {posterior.worst_ess:,.0f}, "
                f"converged: {posterior.converged}",
                flush=True,
            )


if __name__ == "__main__":
    main()
