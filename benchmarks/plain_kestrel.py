"""The kestrel likelihood in plain NumPy and SciPy, site by site, with nothing of popjax's."""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

N = np.arange(31)


def kestrel_log_likelihood(folder, seed=0):
    """Some plausible parameters, and the log likelihood there."""
    names = ("quadrats", "knots", "monitoring", "atlas", "recoveries", "ringing_areas")
    quadrats, knots, monitoring, atlas, recoveries, areas = (pd.read_csv(folder / f"{name}.csv") for name in names)
    rng, places, knots = np.random.default_rng(seed), quadrats[["x", "y"]], knots[["x", "y"]]
    left, sizes, right = np.linalg.svd((cdist(knots, knots) / 100) ** 3)
    basis = (cdist(places, knots) / 100) ** 3 @ np.linalg.inv(left * np.sqrt(sizes) @ right)
    fields = {name: 0.2 * basis @ rng.standard_normal(len(knots)) for name in ("density", "survival", "recruits")}
    effects, area, p, found = 0.3 * rng.standard_normal(len(areas)), 1.5, 0.28, 0.04
    density, survival, recruits = (
        pd.Series(values, quadrats["quadrat"])
        for values in (
            0.3 * np.exp(fields["density"]),
            special.expit(1.5 + fields["survival"]),
            0.1 * np.exp(fields["recruits"]),
        )
    )
    total = 0.0
    for quadrat, rows in monitoring.groupby("quadrat"):
        kernel = stats.binom.pmf(N, N[:, None], survival[quadrat]) @ stats.poisson.pmf(
            N - N[:, None], recruits[quadrat]
        )
        state, counts = stats.poisson.pmf(N, area * density[quadrat]), rows.set_index("year")["count"].dropna()
        for year in range(1999, counts.index.max() + 1):
            state = state @ kernel if year > 1999 else state
            state = state * stats.binom.pmf(counts[year], N, 1 - (1 - p) ** 3) if year in counts else state
        total += np.log(state.sum())
    for (quadrat, year), rows in atlas.groupby(["quadrat", "year"]):
        expected = density[quadrat]
        for _ in range(1999, year):
            expected = survival[quadrat] * expected + recruits[quadrat]
        visits = stats.binom.pmf(rows["count"].dropna().to_numpy()[:, None], N, p).prod(0)
        total += np.log(stats.poisson.pmf(N, area * expected) @ visits)
    for row in recoveries.itertuples():
        adult = survival[areas.set_index("area")["quadrat"][row.area]]
        yearly = np.full(2016 - row.ringed, adult)
        yearly[:1] = special.expit(0.5 + effects[row.area - 1]) if row.age == "juvenile" else adult
        chances = np.cumprod([1, *yearly])[:-1] * (1 - yearly) * found
        total += row.birds * np.log(
            1 - chances.sum() if np.isnan(row.found_dead) else chances[int(row.found_dead) - row.ringed - 1]
        )
    params = {f"{name}_field": values for name, values in fields.items()} | {f"sigma_{name}": 0.2 for name in fields}
    params |= {
        "mean_density": 0.3,
        "mean_survival": special.expit(1.5),
        "mean_recruits": 0.1,
        "sampled_area": area,
        "p": p,
    }
    return params | {
        "recovery": found,
        "mean_juvenile": special.expit(0.5),
        "sigma_juvenile": 0.3,
        "e_juvenile": effects,
    }, total
