"""Learn from the chains' draws how much the data say of each random effect."""

import numpy as np

from popjax.inference.kernels.centring import MOST_SDS, Centring, levelled
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.model.parameters.space import ParameterSpace

_FEWEST_DRAWS, _MOST_DRAWS, _MOST_FOR_SDS = 64, 2000, 256
_LEAST_CORRELATION = 0.8


def no_centring(space: ParameterSpace) -> Centring | None:
    """One that changes nothing, in the shapes that a fitted one has; None for a model with no random effects."""
    sds = min(len(space.main), MOST_SDS)
    return Centring.none(space.size, sds) if space.effects and sds else None


def fit_centring(space: ParameterSpace, draws: HamiltonianState) -> Centring | None:
    """The centring that best suits these (draws, size)."""
    centring, count = no_centring(space), len(draws.position)
    if centring is None or count < _FEWEST_DRAWS:
        return centring
    points, gradients = (
        x[:: -(-count // _MOST_DRAWS), : space.size].astype(float) for x in (draws.position, draws.gradient)
    )
    centring = centring._replace(centre=points.mean(0))
    members = _find_sds(space, points[:: -(-len(points) // _MOST_FOR_SDS)], centring)
    for slot, (cells, sd) in enumerate(zip(members, centring.given_sds(points).sds.T, strict=False)):
        centring.informations[slot, cells], centring.pulls[slot, cells] = _evidence_on(
            points[:, cells], gradients[:, cells], sd[:, None], space.in_a_basis[cells]
        )
    return centring


def _find_sds(space: ParameterSpace, points: np.ndarray, centring: Centring) -> list[np.ndarray]:
    """The effects of each coordinate that sets an SD, the commonest first. It fills in the `picks` and the `curves`."""
    cells, log_sds = space.log_sds_at(points)
    main, spreads = space.main, points[:, space.main].std(0) + 1e-12
    scores, log_sds = (points - centring.centre)[:, main] / spreads, log_sds - log_sds.mean(0)
    correlations = np.abs(scores.T @ log_sds) / (len(points) * log_sds.std(0) + 1e-3)
    owners = np.where(correlations.max(0) > _LEAST_CORRELATION, correlations.argmax(0), -1)
    counts = np.bincount(owners[owners >= 0])
    chosen = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), len(centring.curves))]
    for slot, owner in enumerate(chosen):
        terms = np.vander(levelled(scores[:, owner]), 4, increasing=True)
        centring.picks[main[owner], slot] = 1 / spreads[owner]
        centring.curves[slot] = np.linalg.lstsq(terms, log_sds[:, owners == owner].mean(1))[0][1:]
    return [cells[owners == owner] for owner in chosen]


def _evidence_on(
    effects: np.ndarray, gradients: np.ndarray, sd: np.ndarray, in_a_basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each effect's information and pull. Its gradient has a mean of zero, and its precision as a mean square.

    That is its precision given the others. The data pin just a few combinations of the coefficients of a basis, so
    there it overstates what they say, and the SD would hardly move. Its geometric mean with the marginal one serves.
    """
    mean_square = (sd**2).mean()

    def evidence(precisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        informations = np.maximum(precisions - 1, 0) / mean_square
        return informations, (sd * (gradients + effects * (1 + informations * sd**2))).mean(0) / mean_square

    conditional = (gradients**2).mean(0)
    informations, pulls = evidence(conditional)
    given_sd = 1 + informations * sd**2
    excess = ((effects - pulls * sd / given_sd) ** 2 * given_sd).mean(0)
    return evidence(conditional / np.sqrt(np.where(in_a_basis, np.maximum(excess, 1), 1)))
