"""Notice that a model has changed since it was first used, through its containers or what its functions read."""

import dataclasses
import warnings
import weakref

from popjax.backend.fingerprints import fingerprint
from popjax.backend.stamps import stamp
from popjax.model.model import Model

_FIRST_STAMPS: weakref.WeakKeyDictionary[Model, str] = weakref.WeakKeyDictionary()
_COPIES: weakref.WeakKeyDictionary[Model, dict[str, Model]] = weakref.WeakKeyDictionary()
_READ: weakref.WeakValueDictionary[object, Model] = weakref.WeakValueDictionary()


def has_changed(model: Model) -> bool:
    """Whether the model differs from what it was when this was first asked."""
    now = stamp(model.compiled_parts())
    return _FIRST_STAMPS.setdefault(model, now) != now


def as_it_is_now(model: Model) -> Model:
    """The model; or if it has changed, a copy of it that shares no compiled code with it."""
    if not has_changed(model):
        return model
    copies, now = _COPIES.setdefault(model, {}), stamp(model.compiled_parts())
    if now not in copies:
        copies.clear()
        copies[now] = dataclasses.replace(model)
    return copies[now]


def as_read_before(model: Model) -> Model:
    """An earlier model from the same file, so that its compiled code serves again; or else this one."""
    contents = _contents(model)
    earlier = _READ.get(contents)
    if earlier is None or _contents(earlier) != contents:
        earlier = _READ[contents] = model
    return earlier


def _contents(model: Model) -> tuple[object, ...]:
    return model.source, model.name, repr(model.data), fingerprint(model) or id(model)


def warn_if_changed(model: Model) -> None:
    """Warn that what is worked out from a fit would no longer use the model that was fitted."""
    if has_changed(model):
        warnings.warn(
            f"The model '{model.name}', or something that its functions read, has changed since this fit. These "
            "results mix the old draws with the new model. Put it back, or fit it again.",
            stacklevel=3,
        )
