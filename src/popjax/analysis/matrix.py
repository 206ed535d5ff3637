"""The demography of projection matrices (Caswell 2001; Stott, Townley and Hodgson 2011)."""

import numpy as np
import scipy
import xarray as xr


def _dominant_vector(matrices: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """By inverse iteration from ones. It stays non-negative for periodic matrices and repeated roots too."""
    shifted = (growth * (1 + 1e-9) + 1e-12)[:, None, None] * np.eye(matrices.shape[-1]) - matrices
    vector = np.ones((*matrices.shape[:2], 1))
    for _ in range(3):
        vector = np.linalg.solve(shifted, vector)
        vector /= np.abs(vector).sum(1, keepdims=True)
    return np.where(np.abs(vector) < 1e-14, 0.0, vector)[..., 0]


def analyse(matrices: np.ndarray, births: np.ndarray, labels: list[str]) -> xr.Dataset:
    """Asymptotic, transient and perturbation measures of (draws, to, from) matrices; `births` is their fertile part."""
    roots = np.linalg.eigvals(matrices)
    moduli = np.sort(np.abs(roots), axis=1)[:, ::-1]
    growth, size = moduli[:, 0], matrices.shape[-1]
    # Rounding lifts a repeated root of zero to the square root of the precision, or so.
    second = np.where(moduli[:, 1] > 1e-6 * growth, moduli[:, 1], np.nan) if size > 1 else np.full(len(growth), np.nan)
    stable, value = _dominant_vector(matrices, growth), _dominant_vector(matrices.mT, growth)
    with np.errstate(divide="ignore", invalid="ignore"):
        overlap = (stable * value).sum(1, keepdims=True)
        sensitivity = value[:, :, None] * stable[:, None, :] / overlap[..., None]
        immortal = np.abs(np.linalg.eigvals(matrices - births)).max(1) >= 1
        lifetimes = np.linalg.pinv(np.eye(size) - matrices + births)
        net = np.where(immortal | ~births.any((1, 2)), np.nan, np.abs(np.linalg.eigvals(births @ lifetimes)).max(1))
        # At a growth rate of 1 the usual ratio of logs is 0/0; its limit is the mean age of parents.
        parental_age = growth / (sensitivity * births).sum((1, 2))
        scalars = {
            "growth_rate": growth,
            "net_reproductive_rate": net,
            "generation_time": np.where(np.abs(growth - 1) < 1e-4, parental_age, np.log(net) / np.log(growth)),
            "damping_ratio": growth / second,
            "reactivity": matrices.sum(1).max(1) / growth,
            "inertia_upper": value.max(1) / overlap[:, 0],
            "inertia_lower": value.min(1) / overlap[:, 0],
        }
        first = np.take_along_axis(value, (value > 1e-9).argmax(1)[:, None], 1)
        by_entry = {
            "matrix": matrices,
            "sensitivity": sensitivity,
            "elasticity": sensitivity * matrices / growth[:, None, None],
        }
    return xr.Dataset(
        {name: ("draw", values) for name, values in scalars.items()}
        | {"stable_distribution": (("draw", "class"), stable), "reproductive_value": (("draw", "class"), value / first)}
        | {name: (("draw", "to", "from"), values) for name, values in by_entry.items()},
        coords=dict.fromkeys(("class", "to", "from"), labels),
        attrs={"notes": _notes(matrices, births, roots, growth, net)},
    )


def _notes(
    matrices: np.ndarray, births: np.ndarray, roots: np.ndarray, growth: np.ndarray, net: np.ndarray
) -> list[str]:
    on_top = np.abs(roots) > growth[:, None] * (1 - 1e-6)
    repeated = on_top & (np.abs(roots - growth[:, None]) < 1e-6 * growth[:, None])
    parts = scipy.sparse.csgraph.connected_components(matrices.any(0), connection="strong")[0]
    periodic, sterile = (on_top & ~repeated).any(), (growth == 0).any()
    overfull = births.any() and ((matrices - births).sum(1) > 1 + 1e-6).any()
    cases = {
        "Some entries are negative, so this is no projection matrix, and its measures mean little. More animals in one "
        "class lead to fewer in another.": (matrices < -1e-9).any(),
        "Some class has a survival above 1, so some births are counted as survival. The net reproductive rate and the "
        "generation time are then wrong: say which entries are births.": overfull,
        "The matrix is reducible: some classes never contribute to others. The measures are those of the "
        "fastest-growing part, and a population that starts outside it grows differently.": parts > 1,
        "The matrix is periodic: the structure cycles for ever, and the stable distribution is its average.": periodic,
        "Separate parts share the growth rate, so the stable distribution depends on the start (here, equal classes), "
        "and sensitivities are not unique.": (repeated.sum(1) > 1).any(),
        "There is no damping ratio, since any disturbance to the structure is wholly gone within a few steps.": (
            len(matrices[0]) > 1 and (np.sort(np.abs(roots))[:, -2] <= 1e-6 * growth).any() and not sterile
        ),
        "The growth rate is zero: every lineage ends, so there is no stable distribution to speak of.": sterile,
        "The net reproductive rate is undefined where there are no births, or animals never die.": np.isnan(net).any(),
    }
    return [note for note, applies in cases.items() if applies]
