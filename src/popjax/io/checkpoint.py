"""Checkpoints: a journal of every batch of results, in numbered files that are each written atomically."""

import hashlib
import json
import shutil
import time
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from popjax.errors import InputError
from popjax.inference.runner import Results
from popjax.io.files import replacing, write_text
from popjax.io.saved import as_json

FORMAT_VERSION = 1
FOLDER = "checkpoint"
SECONDS_BETWEEN_WRITES = 2.0
_INPUTS = "inputs digest"


class Checkpoint:
    """The journal of one fit. `identity` is all that must be unchanged for a run to continue it.

    With other software `versions` or hardware, a sampler may ask for other results than were recorded; the journal
    is then used as far as it matches. With `verify`, its first entry is worked out again and compared, which
    notices a change to the model that `identity` cannot see.
    """

    def __init__(
        self,
        out: Path,
        identity: Mapping[str, Any],
        versions: Mapping[str, str],
        *,
        resume: bool,
        overwrite: bool,
        verify: bool = False,
        writes: bool = True,
    ) -> None:
        self.folder, self.writes, self._verify, self._upgraded = out / FOLDER, writes, verify, False
        self._recorded: deque[Results] = deque()
        self._replayed: list[Results] = []
        self._unwritten: list[Results] = []
        self._parts = sorted(self.folder.glob("[0-9]*.npz"))
        self._written_at = time.monotonic()
        identity = json.loads(as_json({"format_version": FORMAT_VERSION, **identity}))
        if self._parts and resume:
            self._upgraded = self._checked(identity).get("versions") != versions
        elif self._parts and not overwrite:
            raise InputError(
                f"{out} holds an unfinished fit. Pass --resume to continue it, or --overwrite to start again."
            )
        else:
            for part in reversed(self._parts if writes else []):
                part.unlink()
            self._parts = []
            if writes:
                write_text(self.folder / "identity.json", as_json(identity | {"versions": versions}))
        self._unread = deque(self._parts)

    def _checked(self, identity: Mapping[str, Any]) -> dict[str, Any]:
        path = self.folder / "identity.json"
        try:
            saved = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            raise InputError(f"{path} is damaged. Restore it, or pass --overwrite to start again.") from None
        if changed := [key for key in identity if saved.get(key) != identity[key]]:
            raise InputError(
                f"{self.folder} was made with a different {' and '.join(changed)}. "
                "Put back what has changed, or choose another folder; the checkpoint is untouched."
            )
        for number, part in enumerate(self._parts):
            try:
                with zipfile.ZipFile(part) as archive:
                    intact = archive.testzip() is None and part.stem == f"{number:06d}"
            except (OSError, zipfile.BadZipFile, NotImplementedError, EOFError):
                intact = False
            if not intact:
                raise InputError(
                    f"{part} is damaged or out of sequence. Delete it and the later files to resume from before it."
                )
        return saved

    def recall(self, inputs: Sequence[np.ndarray], compute: Callable[[], Results]) -> Results:
        digest = hashlib.sha256(b"".join(np.ascontiguousarray(item).tobytes() for item in inputs)).hexdigest()
        if not self._recorded and self._unread:
            self._read(self._unread.popleft())
        if self._recorded:
            results = dict(self._recorded[0])
            if results.pop(_INPUTS) == digest and not (self._verify and _differ(results, compute())):
                self._verify = False
                self._replayed.append(self._recorded.popleft())
                return results
            self._diverge()
        results = compute()
        self._unwritten.append({**results, _INPUTS: np.array(digest)})
        if time.monotonic() - self._written_at > SECONDS_BETWEEN_WRITES:
            self.flush()
        return results

    def _diverge(self) -> None:
        """Set aside the part that no longer matches, and those after it."""
        if self._verify and not self._upgraded:
            raise InputError(
                f"{self.folder} does not match this run, so the model's code has changed. "
                "Put back what has changed, or pass --overwrite to start again; the checkpoint is untouched."
            )
        cause = "other versions of the software" if self._upgraded else "other hardware"
        warnings.warn(f"{self.folder} was made with {cause}, so the work that differs is done again.", stacklevel=2)
        matching = len(self._parts) - len(self._unread) - 1
        for part in reversed(self._parts[matching:] if self.writes else []):
            part.replace(part.with_suffix(".outdated"))
        self._parts, self._unwritten = self._parts[:matching], self._replayed
        self._recorded.clear()
        self._unread.clear()

    def _read(self, part: Path) -> None:
        entries: dict[str, Results] = {}
        with np.load(part, allow_pickle=False) as archive:
            for key in archive.files:
                number, name = key.split(":", 1)
                entries.setdefault(number, {})[name] = archive[key]
        self._recorded, self._replayed = deque(entries.values()), []

    def flush(self) -> None:
        if self._unwritten and self.writes:
            arrays: dict[str, Any] = {
                f"{i}:{name}": x for i, entry in enumerate(self._unwritten) for name, x in entry.items()
            }
            part = self.folder / f"{len(self._parts):06d}.npz"
            with replacing(part) as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)
            self._parts.append(part)
        self._unwritten, self._written_at = [], time.monotonic()

    def remove(self) -> None:
        if self.writes:
            shutil.rmtree(self.folder, ignore_errors=True)


def _differ(recorded: Results, fresh: Results) -> bool:
    return recorded.keys() != fresh.keys() or not all(
        x.shape == fresh[name].shape and np.allclose(x, fresh[name], equal_nan=True) for name, x in recorded.items()
    )
