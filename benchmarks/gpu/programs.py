"""The hot programs, each in the batch that popjax would give the card, with the memory that it predicts for that."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import popjax as pj
from benchmarks import reference
from popjax.api.inputs import surveyed
from popjax.backend.lanes import in_lanes
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.chains.particle import Moves, Walk
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.metropolis import MetropolisState
from popjax.inference.kernels.proposals import Mixture
from popjax.inference.maximum_likelihood.iterated_filtering import Sweeps, only_at_first
from popjax.inference.methods import sis
from popjax.inference.methods.pmmh import default_chains
from popjax.inference.problem import Problem
from popjax.likelihoods.counts.bounds import sums_to_try
from popjax.likelihoods.gaussian.likelihood import Kalman
from popjax.likelihoods.scores.likelihood import Scores

PARTICLES, SEED, CARDS_TOGETHER = 2**20, np.zeros(2, np.uint32), 8


class Launch(NamedTuple):
    """`function(*arguments)` handles so many `items` on each card. `floats` is the peak that popjax predicts.

    Across several cards, `split` says which of the arguments are shared out along their first axis.
    """

    function: Callable
    arguments: tuple
    items: int
    floats: Any = None
    split: tuple | None = None

    def shardings(self, card):
        if self.split is None:
            return card.devices()[0]
        mesh = Mesh(np.array(card.devices(CARDS_TOGETHER)), ("items",))
        return tuple(NamedSharding(mesh, PartitionSpec(*["items"] * own)) for own in self.split)


def problem_of(name):
    system = surveyed(name, None)[0]
    return Problem(system, system.space)


def seal_params(system):
    return system.space.read(reference.seal_survey(folder=reference.SIMULATED_SEAL)[1])


def batched(task, shared, item, count, floats_each):
    items = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x, jax.typeof(x).dtype), (count, *np.shape(x))), item)
    function = jax.vmap(lambda shared, item: task(shared, *item), (None, 0))
    return Launch(function, (jax.tree.map(np.asarray, shared), items), count, count * floats_each)


def one_filter(kind, card, cards=1):
    system = pj.bind("grey-seal")
    devices = tuple(card.devices(cards)) if cards > 1 else ()
    estimator, params = pj.filters.Filter(kind, cards * PARTICLES, devices=devices), seal_params(system)
    floats = PARTICLES * estimator.floats_each(system, params, with_path=False)
    return Launch(
        lambda *given: estimator.run(*given).log_likelihood,
        (SEED, system, params),
        PARTICLES,
        floats,
        (False,) * 3 if devices else None,
    )


def filters_with_paths(kind, particles, card):
    problem, estimator = problem_of("grey-seal"), pj.filters.Filter(kind, particles)
    item = np.zeros(problem.space.size), SEED
    task, count = problem.posterior(estimator), problem.batch(estimator)
    return batched(task, problem.system, item, count, problem.floats_for(estimator))


def pypomp_filter(card):
    from benchmarks import plain_seal, pypomp_seal

    case = plain_seal.as_case(*reference.seal_survey(folder=reference.SIMULATED_SEAL))
    run = pypomp_seal.build(case, PARTICLES, stacked=True)
    return Launch(lambda words: run(jax.random.wrap_key_data(words)), (SEED,), PARTICLES)


def sis_run(card):
    problem = problem_of("grey-seal")
    points, watched = (
        np.zeros((PARTICLES, problem.space.size), np.float32),
        np.zeros((problem.system.steps, 8), np.int32),
    )
    arguments = problem.system, points, SEED, watched
    return Launch(sis._Run(problem.space, 0.15, True), arguments, PARTICLES, PARTICLES * sis.floats_each(problem))


def iterated_filtering(card, starts=8, particles=2**15):
    problem = problem_of("grey-seal")
    item, task = (
        (np.zeros((problem.space.size, particles)), np.ones(problem.space.size), SEED),
        Sweeps(problem.space, only_at_first(problem)),
    )
    launch = batched(task, (problem.system, np.int32(1)), item, starts, particles * problem.floats_in_swarm())
    return launch._replace(items=starts * particles)


def particle_mcmc(card):
    problem, estimator = problem_of("grey-seal"), pj.filters.Filter("bootstrap", 1024)
    target, size = problem.posterior(estimator), problem.space.size
    shapes = jax.eval_shape(target, problem.system, np.zeros(size, np.float32), SEED)
    state = MetropolisState(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes))
    walk = Walk(Mixture.of(np.ones(1), np.zeros((1, size)), np.eye(size)[None]), 0.5)
    shared = problem.system, walk, (1, 1, 0), 1.0, 0.0
    count = default_chains(problem, estimator)
    return batched(Moves(target, None, False), shared, (state, SEED), count, problem.floats_for(estimator))


def chains_of(name, kind):
    problem = problem_of(name)
    if kind == "sum":
        return GradientChains(problem, next(sums_to_try(problem.system, False)).narrow)
    return GradientChains(problem, Kalman() if kind == "kalman" else Scores.of(problem.system, problem.example))


def gradient(name, kind, card):
    chains = chains_of(name, kind)

    def task(system, position):
        return in_lanes(jax.value_and_grad(lambda position: chains.task.cheap(system, position)))(position)

    floats = chains.problem.floats_for(chains.likelihood)
    return batched(task, chains.problem.system, (np.zeros(chains.size),), chains.block, floats)


def chunk_of_chains(name, kind, card, cards=1):
    chains = chains_of(name, kind)
    point = np.zeros(chains.size)
    item = HamiltonianState(point, 0.0, point), point + 1, 0.1, SEED
    shared = chains.problem.system, chains.tuning, (CHUNK, 1, 0), 0.0
    launch = batched(chains.task, shared, item, cards * chains.block, chains.floats_each / cards)
    if cards == 1:
        return launch
    mesh, split = Mesh(np.array(card.devices(cards)), ("items",)), PartitionSpec("items")
    function = jax.shard_map(
        launch.function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )
    return launch._replace(function=function, items=chains.block, split=(False, True))


PROGRAMS = {
    "bootstrap filter": functools.partial(one_filter, "bootstrap"),
    "pypomp's filter": pypomp_filter,
    "auxiliary filter": functools.partial(one_filter, "auxiliary"),
    "guided filters with paths": functools.partial(filters_with_paths, "guided", 64),
    "bootstrap filters with paths": functools.partial(filters_with_paths, "bootstrap", 1024),
    "SIS": sis_run,
    "iterated filtering": iterated_filtering,
    "particle MCMC": particle_mcmc,
    "seal gradient, scores": functools.partial(gradient, "grey-seal", "scores"),
    "seal gradient, Kalman": functools.partial(gradient, "grey-seal", "kalman"),
    "hoopoe gradient, Kalman": functools.partial(gradient, "hoopoe", "kalman"),
    "kestrel gradient, exact sum": functools.partial(gradient, "kestrel", "sum"),
    "chunk of seal chains": functools.partial(chunk_of_chains, "grey-seal", "scores"),
    "bootstrap filter on 8 cards": functools.partial(one_filter, "bootstrap", cards=CARDS_TOGETHER),
    "chunk of seal chains on 8 cards": functools.partial(chunk_of_chains, "grey-seal", "scores", cards=CARDS_TOGETHER),
}
