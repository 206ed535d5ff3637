"""Reduce capture histories to the least work that gives their likelihood.

An encounter that shows an animal's state starts its history afresh. So histories are cut there, and the pieces that
start alike, and would meet the same rates, share one *unit*: one pass of the forward algorithm, which counts how many
of them end at each step. For a live-recapture study the units are the rows of its m-array. Where cutting gives more
work, as with a covariate for each animal, the units are the distinct histories.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

UNSEEN, BLANK, RESTART, WAITING = 0, -1, -2, -3
"""Events; those from 1 up are encounters. At a `RESTART`, an animal is known to be alive after a time unwatched.

A unit is `WAITING` in the steps before its start and after its end.
"""

_MOST_WAITING = 1.5
"""The factor by which sharing one calendar may lengthen the forward algorithm."""


class Pieces(NamedTuple):
    """Parts of histories: whose each is, the occasion that it starts from, and how many steps it takes."""

    records: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray


class Units(NamedTuple):
    """The arrays of the forward algorithm. The units lie on their last axis."""

    first_events: Any
    marked: Any
    """How many animals start here by being marked; for a unit that starts at a later encounter, none."""
    follows: Any
    """(steps, units): the event of the animals that go on."""
    counts: Any
    """(steps, 1 + encounters, units): how many animals have each event."""
    at_start: tuple[Any, ...]
    at_steps: tuple[Any, ...]
    """The features, each (steps, units), or (steps, 1) if all units share it."""


def first_encounters(events: np.ndarray) -> np.ndarray:
    return (events > UNSEEN).argmax(1)


def cut(events: np.ndarray, fresh: np.ndarray, dead: np.ndarray) -> Pieces:
    """`fresh` and `dead` say, for each cell, whether a new piece starts there, and whether the history ends."""
    occasions = events.shape[1]
    first, times = first_encounters(events), np.arange(occasions)
    fresh = (fresh | (events == RESTART) | (times == first[:, None])) & (times >= first[:, None]) & ~dead
    stops = np.minimum.accumulate(np.where(fresh | dead, times, occasions - 1)[:, ::-1], axis=1)[:, ::-1]
    latest = np.maximum.accumulate(np.where(events >= UNSEEN, times, 0), axis=1)
    owners, starts = np.nonzero(fresh)
    ends = latest[owners, stops[owners, np.minimum(starts + 1, occasions - 1)]]
    return Pieces(owners, starts, np.maximum(ends - starts, 0))


def laid_out(pieces: Pieces, occasions: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The occasion of each of some steps of each piece, (steps, pieces); and whether the study still runs then."""
    times = pieces.starts + 1 + np.arange(steps)[:, None]
    return np.minimum(times, occasions - 1), times < occasions


def reduced(
    events: np.ndarray,
    frequencies: np.ndarray,
    pieces: Pieces,
    encounters: int,
    at_start: Sequence[np.ndarray],
    at_steps: Sequence[np.ndarray],
    starts_matter: bool,
) -> Units:
    """Merge the pieces into units. Features are (records, occasions), with no gaps.

    Unless `starts_matter`, an animal that has just been marked is like one that has been met again.
    """
    first = first_encounters(events)
    marking = (pieces.starts == first[pieces.records]) & starts_matter
    kept = (pieces.lengths > 0) | marking
    pieces, marking = Pieces(*(x[kept] for x in pieces)), marking[kept]
    steps = max(int(pieces.lengths.max(initial=0)), 1)
    (times, running), step = laid_out(pieces, events.shape[1], steps), np.arange(1, steps + 1)[:, None]
    own = np.where(running, events[pieces.records, times].clip(BLANK), BLANK)
    # From its last encounter on, a piece is like the animals that go on unseen. Nothing is followed after the longest.
    met = events[pieces.records, pieces.starts + pieces.lengths] > UNSEEN
    sought = np.where((events >= UNSEEN).any(0), UNSEEN, BLANK)[times]
    later_on = np.where(running & (own == BLANK) & met & (pieces.lengths > 0), sought, own.clip(BLANK, UNSEEN))
    follows = np.where(step >= pieces.lengths, later_on, own)
    first_events = np.abs(events[pieces.records, pieces.starts].clip(BLANK))
    start = [np.where(marking, x[pieces.records, pieces.starts], x[0, first[0]]) for x in at_start]
    later = [x[pieces.records, times] for x in at_steps]
    _, chosen, units = np.unique(
        _hashed([first_events, marking, *follows[:-1], *start, *(row for x in later for row in x)]),
        return_index=True,
        return_inverse=True,
    )
    counted, weights = (step <= pieces.lengths) & (own >= UNSEEN), frequencies[pieces.records]
    cells = ((step - 1) * (encounters + 1) + own) * len(chosen) + units
    counts = np.bincount(
        cells[counted], np.broadcast_to(weights, own.shape)[counted], steps * (encounters + 1) * len(chosen)
    )
    from_their_starts = Units(
        first_events[chosen].astype(np.int32),
        np.bincount(units, weights * marking, len(chosen)),
        follows[:, chosen].astype(np.int32),
        counts.reshape(steps, encounters + 1, len(chosen)),
        tuple(x[chosen] for x in start),
        tuple(x[:, chosen] for x in later),
    )
    return _on_one_calendar(from_their_starts, pieces.starts[chosen])


def apart(
    events: np.ndarray,
    pieces: Pieces,
    encounters: int,
    at_start: Sequence[np.ndarray],
    at_steps: Sequence[np.ndarray],
    starts_matter: bool,
) -> tuple[Units, np.ndarray]:
    """A unit for each piece, which counts one animal; and the record that each belongs to."""
    first = first_encounters(events)
    marking = (pieces.starts == first[pieces.records]) & starts_matter
    steps = max(int(pieces.lengths.max(initial=0)), 1)
    times, step = laid_out(pieces, events.shape[1], steps)[0], np.arange(1, steps + 1)[:, None]
    own = np.where(step <= pieces.lengths, events[pieces.records, times].clip(BLANK), WAITING)
    units = Units(
        np.abs(events[pieces.records, pieces.starts].clip(BLANK)).astype(np.int32),
        1.0 * marking,
        own.astype(np.int32),
        1.0 * (own[:, None] == np.arange(encounters + 1)[:, None]),
        tuple(np.where(marking, x[pieces.records, pieces.starts], x[0, first[0]]) for x in at_start),
        tuple(x[pieces.records, times] for x in at_steps),
    )
    return units, pieces.records


def _on_one_calendar(units: Units, starts: np.ndarray) -> Units:
    """The units with each step at the same occasion for all, if they then share a feature such as the year.

    Rates that read only shared features are worked out once for a step, and not once for each unit.
    """
    if not starts.size:
        return units
    steps, everyone = len(units.follows), np.arange(len(starts))
    lengths = (units.counts.any(1) * np.arange(1, steps + 1)[:, None]).max(0).clip(1)
    delays = starts - starts.min()
    own_steps = np.arange((delays + lengths).max())[:, None] - delays
    running = (own_steps >= 0) & (own_steps < lengths)
    own_steps = own_steps.clip(0, lengths - 1)
    # A waiting unit borrows the features of one that runs, so that its rates are valid.
    lenders = np.where(running, everyone, running.argmax(1)[:, None])
    features = [x[np.take_along_axis(own_steps, lenders, 1), lenders] for x in units.at_steps]
    shared = [(x == x[:, :1]).all() for x in features]
    if not any(shared) or len(running) > _MOST_WAITING * steps:
        return units
    return units._replace(
        follows=np.where(running, units.follows[own_steps, everyone], WAITING).astype(np.int32),
        counts=np.take_along_axis(units.counts, own_steps[:, None], 0) * running[:, None],
        at_steps=tuple(x[:, :1] if alike else x for x, alike in zip(features, shared, strict=True)),
    )


def _hashed(rows: Sequence[np.ndarray]) -> np.ndarray:
    """64 bits for each column, by the mixing of SplitMix64. A million columns collide once in 30 million tables."""
    code = np.zeros(len(rows[0]), np.uint64)
    for row in rows:
        code = (code + np.uint64(0x9E3779B97F4A7C15)) ^ row.astype(float).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            code = (code ^ (code >> np.uint64(shift))) * np.uint64(factor)
    return code
