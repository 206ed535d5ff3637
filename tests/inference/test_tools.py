import arviz
import jax
import numpy as np
import pytest
from scipy import stats

from popjax.execution.memory import check_memory, host_memory
from popjax.inference.adaptation.metric import estimate_metric
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.diagnostics.chains import bulk_ess, mixing
from popjax.inference.diagnostics.evidence import bridged
from popjax.inference.diagnostics.weights import log_mean, pareto_k


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=4 * (1 + shape) / 948**0.5)


def test_a_mixture_is_a_normalised_density_that_its_draws_follow_and_its_moves_preserve():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 3000))
    mixture = fit_mixture(rng, np.column_stack([x, 2 * x + 0.3 * x**2 + 0.2 * noise]))
    assert np.count_nonzero(mixture.shares) > 2
    draws = mixture.sample(rng, 100_000)
    first, second = draws.T
    true = stats.norm.logpdf(first) + stats.norm.logpdf(second, 2 * first + 0.3 * first**2, 0.2)
    total, error = log_mean(true - mixture.log_density(draws))
    assert abs(total) < 4 * error < 0.03
    on_device, scores = jax.device_put(mixture), rng.normal(size=(100_000, mixture.scores_needed))
    moved = jax.vmap(on_device.move, (0, 0, None))(scores, jax.device_put(mixture.sample(rng, 100_000)), 0.6)
    for points in (moved, jax.vmap(on_device.draw)(scores)):
        assert stats.ks_2samp(mixture.log_density(np.asarray(points)), mixture.log_density(draws)).pvalue > 1e-4


@pytest.mark.parametrize("size", [8, 600])
def test_the_metric_of_a_normal_law_is_its_covariance(size):
    rng = np.random.default_rng(0)
    ridge, scales = np.linalg.qr(rng.normal(size=(size, 2)))[0], np.exp(rng.normal(0, 2, size))
    root = scales[:, None] * (np.eye(size) + ridge * [9, -0.9] @ ridge.T)
    white = rng.normal(size=(2000, size))
    metric = estimate_metric(white @ root.T, -white @ np.linalg.inv(root), min(size, 64))
    widths = np.linalg.svd(metric.whitened(root.T), compute_uv=False)
    assert widths.max() / widths.min() < 2  # it is 100 with the right diagonal alone


def autoregressive(shape, correlation=0.8):
    chains = np.random.default_rng(0).normal(size=shape)
    for t in range(1, shape[1]):
        chains[:, t] += correlation * chains[:, t - 1]
    return chains


CHAINS = {
    "slow": autoregressive((8, 5000)),
    "apart": autoregressive((4, 500)) + np.arange(4)[:, None],
    "two widths": autoregressive((8, 500), 0.0) * np.repeat([0.1, 1], 4)[:, None],
    "counts": np.round(np.exp(autoregressive((4, 1000)))),
}


@pytest.mark.parametrize("case", CHAINS)
def test_chain_diagnostics_agree_with_arviz(case):
    chains, found = CHAINS[case], mixing(CHAINS[case])
    assert found.r_hat == pytest.approx(float(arviz.rhat(chains)), abs=0.003)
    assert found.bulk_ess == pytest.approx(min(float(arviz.ess(chains)), chains.size), rel=0.05)
    assert found.tail_ess == pytest.approx(float(arviz.ess(chains, method="tail", prob=(0.05, 0.95))), rel=0.05)
    assert (found.r_hat > 1.05) == (case in ("apart", "two widths"))


def test_both_float_types_rank_alike_with_ties_signed_zeros_and_infinities():
    values = np.stack([CHAINS["apart"] - 2, np.round(CHAINS["apart"] - 2), CHAINS["apart"] * 1e-42], -1)
    values[0, :3, 0] = np.inf, -np.inf, np.inf
    narrow = values.astype(np.float32)
    np.testing.assert_array_equal(bulk_ess(narrow), bulk_ess(narrow.astype(float)))


def test_the_effective_size_of_a_known_chain_a_constant_and_a_gap():
    values = np.stack([CHAINS["slow"], np.ones((8, 5000)), np.full((8, 5000), np.nan)], axis=-1)
    np.testing.assert_allclose(bulk_ess(values), [40_000 / 9, 40_000, 40_000], rtol=0.2)


@pytest.mark.parametrize(("size", "given"), [(5, True), (40, True), (300, False), (600, False)])
def test_a_bridge_is_right_or_withheld(size, given):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 300, size))
    mixture = fit_mixture(rng, draws[:, :150].reshape(-1, size))
    estimate, error = bridged(
        *(stats.norm.logpdf(x).sum(-1) - mixture.log_density(x) for x in (draws[:, 150:], mixture.sample(rng, 1024)))
    )
    assert abs(estimate) < 4 * error if given else np.isnan(estimate)


def test_memory_is_checked_for_the_whole_batch_and_within_a_control_group(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job/step",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max",
        "sys/fs/cgroup/slurm/job/memory.max": "1000000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert host_memory(tmp_path) == 1_000_000
    assert check_memory(host_memory() // 40, 1, batch=64) == 4
