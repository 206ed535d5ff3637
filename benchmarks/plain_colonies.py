"""The movement among the simulated colonies, estimated without popjax. Run with `python -m benchmarks.plain_colonies`.

The estimate is an approximation: the posterior's mode where the years have no noise, and the counts are log-normal.
It tells a table that is unusual from a fit that is biased. It is found for the shipped table, for the same true pups
counted again, and for other simulations.
"""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import popjax as pj
from popjax.io.modelfile import shipped_models

FOLDER = shipped_models()["seal-colonies"].with_suffix("")
RECORD = json.loads((FOLDER / "simulation.json").read_text())
POSITIONS = pd.read_csv(FOLDER / "colonies.csv")["position"].to_numpy()
PRIORS = {
    "phi_pmax": (0.62, 0.2),
    "phi_a": (0.9, 0.043),
    "alpha": (0.83, 0.093),
    "rho": (10, 5),
    "fidelity": (3, 2),
    "crowding": (3, 2),
    "remoteness": (1.125, 0.75),
}
"""The mean and SD of each, as of a normal law."""
START = 0.02, 0.174
"""The same for the log of the first pups over their count."""
CV = RECORD["params"]["psi"] ** -0.5


def expected_pups(unknowns, first):
    """(years, colonies), from the second year on."""
    (phi_pmax, phi_a, alpha, rho, fidelity, crowding, remoteness), rest = unknowns[:7], unknowns[7:].reshape(2, -1)
    chi, pups = jnp.exp(rest[0]), first * jnp.exp(rest[1])
    excess = 0.5 * alpha * phi_pmax * phi_a**5 / (1 - phi_a) - 1

    def weaned(pups):
        return 0.5 * phi_pmax / (1 + excess * (pups / chi) ** rho)

    def year(state, _):
        pups, young, adults = state
        adults = phi_a * (adults + young[4])
        density = adults / chi
        pull = crowding * jnp.maximum(density[:, None] - density, 0) - remoteness * abs(POSITIONS[:, None] - POSITIONS)
        recruits = phi_a * young[3] @ jax.nn.softmax(jnp.where(np.eye(len(chi), dtype=bool), fidelity, pull), axis=1)
        state = alpha * adults, jnp.vstack([pups * weaned(pups), phi_a * young[:3], recruits]), adults
        return state, state[0]

    young = pups * weaned(first) * phi_a ** np.arange(5)[:, None]
    return jax.lax.scan(year, (pups, young, pups / alpha), length=26)[1]


def residuals(unknowns, counts):
    means, sds = np.array(list(PRIORS.values())).T
    log_chi, start = unknowns[7:].reshape(2, -1)
    errors = (jnp.log(counts[1:] / expected_pups(unknowns, counts[0])) + CV**2 / 2) / CV
    priors = (unknowns[:7] - means) / sds, (log_chi - 9.4) / 0.8, (start - START[0]) / START[1]
    return jnp.concatenate([errors.ravel(), *priors])


FUNCTION, JACOBIAN = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


def fidelity(counts):
    """The estimate from (years, colonies) counts of pups."""
    truth = RECORD["params"]
    start = np.r_[[truth[name] for name in PRIORS], np.log(list(truth["chi"].values())), np.zeros(len(POSITIONS))]
    return optimize.least_squares(FUNCTION, start, JACOBIAN, x_scale="jac", ftol=1e-5, args=(counts,)).x[4]


def simulated(seed):
    """The true pups and their counts, each (years, colonies)."""
    made = pj.simulate("seal-colonies", RECORD["params"], seed=seed)
    return made.states["n"].sel(age="pup").to_numpy(), made.data.series["pups"].values


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100)
    tables, rng = parser.parse_args().tables, np.random.default_rng(0)
    pups, shipped = simulated(RECORD["seed"])
    recounts = [np.vstack([shipped[:1], rng.normal(pups, CV * pups)[1:]]) for _ in range(tables)]
    others = [simulated(RECORD["seed"] + 1 + seed)[1] for seed in range(tables)]
    with jax.enable_x64():
        own = fidelity(shipped)
        print(f"Simulated with a fidelity of {RECORD['params']['fidelity']}. The shipped table gives {own:.2f}.")
        for name, group in {"Its pups counted again": recounts, "Other simulations": others}.items():
            found = np.array([fidelity(counts) for counts in group])
            low, median, high = np.quantile(found, [0.025, 0.5, 0.975])
            print(f"{name}: median {median:.2f}, 95% from {low:.2f} to {high:.2f}; {sum(found <= own)} as low")


if __name__ == "__main__":
    main()
