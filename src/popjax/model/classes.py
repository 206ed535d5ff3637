"""Named classes of animals, and selections of them.

Every array in a model has one axis for each dimension of the classes, then the particle axis. An axis of
length 1 means "the same for all" (for a rate) or "summed over" (for a count).
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.fusion import unfused
from popjax.errors import InputError, one_of, unknown

MOST_CLASSES = 100_000

Selector = str | int | Sequence[str | int] | None
"""Labels such as `"adult"`, `"2..6"`, `"adult, female"` or `"site=north"`; `None` or `"all"` is every class.

Labels of one dimension add up, and labels of different dimensions narrow each other.
"""


@dataclass(frozen=True)
class Selection:
    """A block of classes: for each dimension the chosen positions, or `None` for all of them."""

    shape: tuple[int, ...]
    chosen: tuple[tuple[int, ...] | None, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        """The dimensions that were named, as axes counted from the end of a model array."""
        return tuple(i - len(self.shape) - 1 for i, picks in enumerate(self.chosen) if picks is not None)

    @property
    def mask(self) -> np.ndarray:
        """True for the chosen classes; of length 1 along the other dimensions."""
        mask = np.ones((1,) * (len(self.shape) + 1), bool)
        for axis in self.axes:
            inside = np.isin(np.arange(self.shape[axis + 1]), self.chosen[axis + 1] or ())
            mask = mask & inside.reshape(-1, *[1] * (-axis - 1))
        return mask

    def take(self, values: Any) -> Any:
        """The chosen part of an array; axes of length 1 are left to broadcast."""
        for axis in self.axes:
            if np.ndim(values) >= -axis and np.shape(values)[axis] > 1:
                values = values[(..., _index(self.chosen[axis + 1]), *[slice(None)] * (-axis - 1))]
        return values

    def put(self, counts: Array, values: Any) -> Array:
        """`counts` with the chosen part replaced."""
        return _put(counts, jnp.broadcast_to(values, self.take(counts).shape), self.chosen, 0)

    def add(self, counts: Array, values: Any) -> Array:
        """`counts` with `values` added to the chosen part."""
        return self.put(counts, self.take(counts) + values)

    def moved_to(self, target: "Selection") -> "Selection":
        """These classes, with the labels that `target` names in place of their own."""
        return Selection(self.shape, tuple(new or old for old, new in zip(self.chosen, target.chosen, strict=True)))

    def joined(self, other: "Selection") -> "Selection":
        """The smallest block that holds both."""
        pairs = zip(self.chosen, other.chosen, strict=True)
        return Selection(self.shape, tuple(tuple(sorted({*a, *b})) if a and b else None for a, b in pairs))


def _spliced(whole: Array, part: Array, chosen: Sequence[tuple[int, ...] | None], axis: int) -> Array:
    """Slices joined together; an update in place would compile to slower code."""
    if not any(chosen[axis:]):
        return part
    picks = chosen[axis]
    if picks is None:
        return _spliced(whole, part, chosen, axis + 1)
    pieces = []
    for inside, run in itertools.groupby(range(whole.shape[axis]), set(picks).__contains__):
        first, *rest = run
        piece = lax.slice_in_dim(whole, first, first + 1 + len(rest), axis=axis)
        if inside:
            new = lax.slice_in_dim(part, picks.index(first), picks.index(first) + 1 + len(rest), axis=axis)
            piece = _spliced(piece, new, chosen, axis + 1)
        pieces.append(piece)
    return jnp.concatenate(pieces, axis)


_put = unfused(_spliced, static_argnums=(2, 3))


def _index(picks: tuple[int, ...] | None) -> slice | np.ndarray:
    if picks is None:
        return slice(None)
    return slice(picks[0], picks[-1] + 1) if picks[-1] - picks[0] + 1 == len(picks) else np.array(picks)


class Classes:
    """The dimensions (age, site, sex...) whose combinations are the classes of the population."""

    def __init__(self, dimensions: Mapping[str, Sequence[str | int] | int]) -> None:
        sizes = [labels if isinstance(labels, int) else len(labels) for labels in dimensions.values()]
        if math.prod(sizes) > MOST_CLASSES or len(sizes) > 12:
            raise InputError(f"the limit is {MOST_CLASSES:,} classes in 12 dimensions. Merge some classes.")
        self.labels: dict[str, tuple[str, ...]] = {}
        for name, given in dimensions.items():
            labels = tuple(map(str, range(1, given + 1) if isinstance(given, int) else given))
            if isinstance(given, str) or not labels or len(set(labels)) < len(labels):
                raise InputError(f"'{name}' needs a list of distinct labels, or a number of classes.")
            if name in ("year", "interval", "chain", "draw"):
                raise InputError(f"'{name}' is a reserved word. Give the dimension another name.")
            for label in labels:
                if label in ("", "all") or label != label.strip() or any(s in label for s in (",", "=", "..", "->")):
                    raise InputError(f"rename '{label}': a label is not 'all', and holds none of , = .. ->")
            self.labels[name] = labels
        self.names = tuple(self.labels)
        self.shape = tuple(sizes)

    def axis(self, dimension: str | None) -> int:
        """The axis of a dimension (the first, for `None`), counted from the end of a model array."""
        name = one_of("dimension", self.names[0] if dimension is None else dimension, self.names)
        return self.names.index(name) - len(self.names) - 1

    def ordered(self, dimensions: str | Sequence[str]) -> tuple[str, ...]:
        """The named dimensions, in the order of the axes."""
        return tuple(sorted({dimensions} if isinstance(dimensions, str) else set(map(str, dimensions)), key=self.axis))

    def shape_by(self, dimensions: str | Sequence[str]) -> tuple[int, ...]:
        """The shape of an array that varies along just these dimensions, without its particle axis."""
        named = self.ordered(dimensions)
        return tuple(len(labels) if name in named else 1 for name, labels in self.labels.items())

    def varying(self, shape: Sequence[int]) -> tuple[str, ...]:
        """The dimensions along which an array of this shape (without its particle axis) varies."""
        return tuple(name for name, size in zip(self.names, shape, strict=True) if size > 1)

    def flat_labels(self, dimensions: Sequence[str] | None = None) -> list[str]:
        """A name such as `adult,north` for each cell, in storage order."""
        labels = [self.labels[name] for name in (self.names if dimensions is None else dimensions)]
        cells = np.ndindex(*map(len, labels))
        return [",".join(names[i] for names, i in zip(labels, cell, strict=True)) for cell in cells]

    def lift(self, value: Any) -> Array:
        """`value` as a float array with an axis for every dimension and one for particles."""
        value = jnp.asarray(value, dtype=float)
        return value.reshape((1,) * (len(self.shape) + 1 - value.ndim) + value.shape)

    def select(self, selector: Selector) -> Selection:
        parts = [] if selector is None else selector if isinstance(selector, list | tuple | range) else [selector]
        chosen: dict[str, set[int]] = {}
        for term in (term.strip() for part in parts for term in str(part).split(",")):
            if term != "all":
                name, positions = self._find(term)
                chosen.setdefault(name, set()).update(positions)
        return Selection(self.shape, tuple(tuple(sorted(chosen[n])) if n in chosen else None for n in self.names))

    def _find(self, term: str) -> tuple[str, range]:
        dimension, _, span = (part.strip() for part in term.rpartition("="))
        names = [one_of("dimension", dimension, self.names)] if dimension else list(self.names)
        ends = [end.strip() for end in span.split("..", 1)]
        for end in ends:
            if not any(end in self.labels[name] for name in names):
                raise unknown("class", end, (label for name in names for label in self.labels[name]))
        owners = [name for name in names if set(ends) <= set(self.labels[name])]
        if len(owners) > 1:
            raise InputError(f"'{span}' is in {' and '.join(owners)}. Write '{owners[0]}={span}'.")
        labels = self.labels[owners[0]] if owners else ()
        if not owners or labels.index(ends[0]) > labels.index(ends[-1]):
            raise InputError(f"'{span}' is not a range. Give an earlier and a later label of one dimension.")
        return owners[0], range(labels.index(ends[0]), labels.index(ends[-1]) + 1)
