"""The bias that kernel smoothing gives SIS, on the enumerated model. Run with `python -m benchmarks.smoothing_bias`."""

import popjax as pj
from tests import enumerated


def main():
    system, exact = pj.bind(enumerated.MODEL, enumerated.DATA), enumerated.truth()
    for smoothing in (0.15, 0.5):
        found = pj.inference.sample(system, system.space, "sis", particles=800_000, runs=40, smoothing=smoothing)
        errors = (
            f"{name} mean {(draws.mean() - exact.mean[name]) / exact.sd[name]:+.3f} SD, "
            f"SD {draws.std() / exact.sd[name] - 1:+.1%}"
            for name, draws in found.params.items()
        )
        evidence = f"log evidence {found.log_evidence - exact.log_evidence:+.3f} +/- {found.log_evidence_error:.3f}"
        print(
            f"smoothing {smoothing}: {'; '.join(errors)}; {evidence}; Monte Carlo error {found.worst_ess**-0.5:.3f} SD"
        )


if __name__ == "__main__":
    main()
