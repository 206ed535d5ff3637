"""What a filter keeps of every particle, so that one path can be traced back."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.likelihoods.particle.loop import Generation
from popjax.system.protocol import StateSpace


class PathRecord:
    """The recorded states of a run. Of a long queue only the ends are kept, as other steps' ends hold the rest."""

    def __init__(self, system: StateSpace) -> None:
        self._system = system
        self._lengths: dict[str, int] = {}

    def keep(self, t: Array, generation: Generation) -> Generation:
        states = self._system.recorded(generation.state)
        lengths = {name: len(states[name]) for name in self._system.queues()}
        self._lengths = {name: length for name, length in lengths.items() if 2 < length <= self._system.steps}
        ends = {name: states[name][:: length - 1] for name, length in self._lengths.items()}
        return generation._replace(state=states | ends)

    def along(self, states: dict[str, Array], line: Array) -> dict[str, Array]:
        """The whole recorded state at each step, of the particle that `line` gives for that step."""
        steps = np.arange(self._system.steps)
        path = jax.tree.map(lambda x: x[steps, ..., line], states)
        for name, length in self._lengths.items():
            oldest, newest = path[name][:, 0], path[name][:, 1]
            path[name] = jnp.concatenate([oldest[: length - 1], newest])[steps[:, None] + np.arange(length)]
        return path
