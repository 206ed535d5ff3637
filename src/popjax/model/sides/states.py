"""The states of a marked animal, and the codes that a table records them by."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from popjax.errors import InputError, one_of
from popjax.model.classes import Classes

DEAD = "dead"


class Scheme(NamedTuple):
    """A marked animal's states, and the events that record them.

    Attributes:
        states: their names.
        labels: for each state, its position along each dimension of the classes that it stands for.
        codes: how each kind of encounter is written. Event i is `codes[i - 1]`.
        usual: the event that records each state, and last a death; 0 if none does.
        others: `(state, event, key in seen_as)` for each other way of being recorded. The dead are state -1.
        aliases: other ways of writing events.
    """

    states: tuple[str, ...]
    labels: tuple[dict[str, int], ...]
    codes: tuple[str, ...]
    usual: tuple[int, ...]
    others: tuple[tuple[int, int, str], ...]
    aliases: dict[str, int]

    def sources(self, event: int) -> list[int]:
        """The states that an event can record; -1 is the dead."""
        usual = [i if i < len(self.states) else -1 for i, own in enumerate(self.usual) if own == event]
        return sorted({*usual, *(state for state, other, _ in self.others if other == event)})

    @property
    def dead(self) -> list[int]:
        return [event for event in range(1, len(self.codes) + 1) if self.sources(event) == [-1]]

    @property
    def revealing(self) -> list[int]:
        return [e for e in range(1, len(self.codes) + 1) if len(self.sources(e)) == 1 and e not in self.dead]

    def find(self, text: Any, classes: Classes) -> list[int]:
        """The states that a list of names picks, or a selector if the states are classes."""
        if not any(self.labels):
            names = self.states if text == "all" else [name.strip() for name in str(text).split(",")]
            return [self.states.index(one_of("state", name, self.states)) for name in names]
        chosen = dict(zip(classes.names, classes.select(text).chosen, strict=True))
        for name in (name for name, picks in chosen.items() if picks and name not in self.labels[0]):
            raise InputError(f"'{text}' picks by '{name}', which is not among the `states`. Add it, or use `where`.")
        return [i for i, labels in enumerate(self.labels) if all(p in (chosen[d] or (p,)) for d, p in labels.items())]


def sides_of(arrow: str) -> tuple[str, str]:
    if str(arrow).count("->") != 1:
        raise InputError(f"write '{arrow}' as 'from -> to'.")
    source, target = arrow.split("->")
    return source.strip(), target.strip()


def scheme_for(
    classes: Classes,
    states: str | Sequence[str] | None,
    codes: Mapping[Any, str] | None,
    seen_as: Mapping[str, Any],
    dies: bool,
) -> Scheme:
    """`states` are names of their own, or dimensions of the classes. `dies` says whether deaths are recorded."""
    given = ["alive"] if states is None else [states] if isinstance(states, str) else [str(name) for name in states]
    if states is not None and given and set(given) <= set(classes.names):
        by = classes.ordered(given)
        sizes = [len(classes.labels[name]) for name in by]
        if math.prod(sizes) > 200:
            raise InputError("a marked animal may have 200 states. Merge some.")
        names, labels = classes.flat_labels(by), [dict(zip(by, cell, strict=True)) for cell in np.ndindex(*sizes)]
    elif isinstance(states, str) or not given or len(set(given)) < len(given) or DEAD in given or len(given) > 200:
        raise InputError(
            f"`states` is a dimension, or a list of up to 200 distinct names of live states, without '{DEAD}'."
        )
    else:
        names, labels = given, [{} for _ in given]
    bare, aliases = Scheme(tuple(names), tuple(labels), (), (), (), {}), {}
    if codes is None:
        numbered = any(name.isdigit() for name in names)
        written = [
            *(name if numbered else str(i) for i, name in enumerate(names, 1)),
            *([DEAD if numbered else str(len(names) + 1)] if dies else []),
        ]
        usual = [*range(1, len(names) + 1), len(written) if dies else 0]
        aliases = {name: i for i, name in enumerate(names, 1)}
        aliases |= {name: len(written) for name in (DEAD, "D") if dies and name not in names}
    else:
        written, usual = [str(code) for code in codes], [0] * (len(names) + 1)
        for event, meaning in enumerate(codes.values(), 1):
            for state in [-1] if meaning == DEAD else bare.find(meaning, classes):
                if usual[state]:
                    raise InputError(f"two `codes` mean '{[*names, DEAD][state]}'. Give one of them under `seen_as`.")
                usual[state] = event
    others = []
    for key in seen_as:
        source, code = sides_of(key)
        written += [] if code in written or code in aliases else [code]
        event = written.index(code) + 1 if code in written else aliases[code]
        others += [(state, event, key) for state in ([-1] if source == DEAD else bare.find(source, classes))]
    scheme = Scheme(tuple(names), tuple(labels), tuple(written), tuple(usual), tuple(others), aliases)
    for event, code in enumerate(written, 1):
        if -1 in scheme.sources(event) and (len(scheme.sources(event)) > 1 or not dies):
            raise InputError(
                f"the code '{code}' is for the dead, so it needs a `recovery`, and no live state may share it."
            )
    if dies and not scheme.dead:
        raise InputError(f"`recovery` needs a code for the dead, as in codes = {{ 2 = '{DEAD}' }}.")
    return scheme
