"""The building blocks of a year. Each is called as `process(draw, counts, context)` and returns new counts."""

from popjax.model.processes.base import Block, Process
from popjax.model.processes.dispersal import Dispersal
from popjax.model.processes.environment import Environment, MarkovChain
from popjax.model.processes.gains import Birth, Founding, Immigration, Release
from popjax.model.processes.hazards import Hazards
from popjax.model.processes.losses import Harvest, Survival
from popjax.model.processes.movement import Movement
from popjax.model.processes.repeat import Repeat
from popjax.model.processes.stages import Aging, Growth, Transition
from popjax.model.processes.values import Lag, Let, Set

BLOCKS: dict[str, type[Block]] = {
    block.__name__: block
    for block in (
        *(Survival, Harvest, Hazards, Aging, Growth, Transition, Movement, Dispersal, Birth, Release),
        *(Immigration, Founding, Environment, MarkovChain, Lag, Let, Set, Repeat),
    )
}

__all__ = [
    "BLOCKS",
    "Aging",
    "Birth",
    "Block",
    "Dispersal",
    "Environment",
    "Founding",
    "Growth",
    "Harvest",
    "Hazards",
    "Immigration",
    "Lag",
    "Let",
    "MarkovChain",
    "Movement",
    "Process",
    "Release",
    "Repeat",
    "Set",
    "Survival",
    "Transition",
]
