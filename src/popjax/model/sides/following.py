"""What the model's own year does to one animal, so that marked animals need no life cycle of their own."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError
from popjax.model.classes import Classes
from popjax.model.context import Context
from popjax.model.processes import (
    Birth,
    Block,
    Environment,
    Founding,
    Harvest,
    Immigration,
    Lag,
    Let,
    MarkovChain,
    Process,
    Release,
    Repeat,
    Set,
)
from popjax.model.readings import Expected

ONE_ANIMAL = "one animal"
"""The name under which a system records the transitions, when they depend on its state."""

MOST_FOLLOWED = 60
_UNTOUCHED = (Birth, Release, Immigration, Founding, Environment, MarkovChain, Lag, Let)


def check_followable(year: Mapping[str, Process]) -> None:
    for name, process in year.items():
        if isinstance(process, Repeat):
            raise InputError(f"marked animals cannot be followed through '{name}'. Give them their own `survival`.")
        if not isinstance(process, Block) or isinstance(process, Set):
            raise InputError(
                f"the process '{name}' sets the counts, and does not say what becomes of each animal. Write it with "
                "Survival, Transition and the like, or give the marked animals their own `survival`."
            )


def one_in_each_class(classes: Classes, width: int) -> Array:
    """(first class, *classes, width)"""
    size = math.prod(classes.shape)
    return jnp.broadcast_to(jnp.eye(size).reshape(size, *classes.shape, 1), (size, *classes.shape, width))


def followed(process: Any, animals: Array, context: Context, after: Any = None) -> Array:
    """The expected animals after a process, whose rates read the population as `context` holds it before."""
    if isinstance(process, _UNTOUCHED):
        return animals
    if isinstance(process, Harvest) and process.number is not None:
        before = context.lookup("n")
        return animals * jnp.where(before > 0, after / jnp.where(before > 0, before, 1.0), 1.0)
    draw = Expected(animals.shape[-1])
    return jax.vmap(lambda counts: process(draw, counts, context.without_draws()))(animals)


def transitions(context: Context, year: Mapping[str, Process], width: int) -> Array:
    """(from, to, years): the chance that an animal is alive and in that class at the end of the year."""
    apart, animals = context.without_state(), one_in_each_class(context.classes, width)
    try:
        for process in year.values():
            if isinstance(process, Let):
                with suppress(InputError):  # it matters only if a rate reads it
                    apart.record(process.variable, apart.rate(process.value))
            animals = followed(process, animals, apart)
        context.reads.update(read for read in apart.reads if read[0] != "n")
    except InputError:
        animals = context.lookup(ONE_ANIMAL)
    return animals.reshape(len(animals), len(animals), width)
