"""The error and the warning that users meet, and help with wording them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

USE_FLOAT64 = "Use --float64, or jax.config.update('jax_enable_x64', True)."


class InputError(ValueError):
    """A model, table or argument that cannot be used. The message names the place and the cure.

    Args:
        reason: what is wrong, and what to do about it.
        *places: where it is, from the outside in.
    """

    def __init__(self, reason: str, *places: object) -> None:
        super().__init__(": ".join(map(str, [*places, reason])))
        self.reason, self.places = reason, places


class ConvergenceWarning(UserWarning):
    """A fit whose own checks say that it should not be trusted."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        error.places = (place, *error.places)
        error.args = (": ".join(map(str, [*error.places, error.reason])),)
        raise error from None


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """The error for a misspelt name, with the nearest valid spelling."""
    spellings = {str(option).casefold(): str(option) for option in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), spellings, n=1, cutoff=0.5)
    if nearest:
        cure = f"Did you mean '{spellings[nearest[0]]}'?"
    elif spellings:
        cure = f"Choose from: {', '.join(list(spellings.values())[:30])}."
    else:
        cure = "There is none to choose from."
    return InputError(f"unknown {kind} '{name}'. {cure}")


def one_of(kind: str, name: str, valid: Iterable[str]) -> str:
    """`name`, if it is valid."""
    valid = list(valid)
    if name not in valid:
        raise unknown(kind, name, valid)
    return name
