"""Checkpoints: a journal of every batch of results, in numbered files that are each written atomically."""

import contextlib
import hashlib
import json
import re
import time
import warnings
import zipfile
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from popjax.errors import InputError
from popjax.execution.runner import Results
from popjax.io.files import PARTIAL, write_file
from popjax.io.ownership import claim, is_ours, read_record
from popjax.io.results.saved import as_json, in_memory

FORMAT_VERSION = 2
FOLDER = "checkpoint"
SECONDS_BETWEEN_WRITES = 2.0
_DIGEST, _SKETCH = "inputs digest", "inputs sketch"
_PART = re.compile(r"\d{6}\.(npz|outdated)")
_LEFTOVER = re.compile(rf"\.\w+{PARTIAL}|\.(\d{{6}}\.npz|identity\.json)\.partial")
_OLD_CODE = re.compile(r"[\w.<>-]+-[0-9a-f]{64}-(cache|atime)")
"""Version 1 kept compiled code beside the journal. It is never read."""


class Checkpoint:
    """The journal of one fit. `identity` is all that must be unchanged for a run to continue it.

    An entry is replayed if a sampler asks for it with the same seeds and nearly the same numbers, since another
    processor rounds them differently. Other software `versions` may ask for other things, and the journal is then
    used as far as it matches. `behaviour` is what the model's code gives at some fixed points, a row for each, which
    shows a change that `identity` cannot see.
    """

    def __init__(
        self,
        out: Path,
        identity: Mapping[str, Any],
        versions: Mapping[str, str],
        *,
        resume: bool,
        overwrite: bool,
        behaviour: np.ndarray | None = None,
        writes: bool = True,
    ) -> None:
        self.folder, self.writes, self._upgraded = out / FOLDER, writes, False
        self._recorded: deque[Results] = deque()
        self._replayed: list[Results] = []
        self._unwritten: list[Results] = []
        self._written_at, self._made_out = time.monotonic(), not out.exists()
        self._claim()
        self._parts = [path for path in self._files(_PART) if path.suffix == ".npz"]
        self._record = json.loads(as_json({**identity, "versions": versions, "behaviour": behaviour}))
        if self._parts and resume:
            self._upgraded = self._checked(list(identity), behaviour).get("versions") != versions
        elif self._parts and not overwrite:
            raise InputError(
                f"{out} holds an unfinished fit. Pass --resume to continue it, or --overwrite to start again."
            )
        else:
            for part in reversed(self._parts if writes else []):
                part.unlink()
            self._parts = []
        self._unread, self._introduced = deque(self._parts), False

    def _files(self, pattern: re.Pattern[str], within: str = "") -> list[Path]:
        folder = self.folder / within
        found = folder.iterdir() if folder.is_dir() and not folder.is_symlink() else ()
        return sorted(path for path in found if pattern.fullmatch(path.name))

    def _claim(self) -> None:
        """Other files may share the folder, but none may have a name that the journal uses."""
        if self.folder.is_symlink():
            raise InputError(f"{self.folder} is a link, which leads out of the folder. Move it, or choose another.")
        parts, identity = self._files(_PART), self.folder / "identity.json"
        sound = {path: _is_part(path) for path in parts}
        # A damaged file is ours if the rest of the journal is, and it still starts as it should.
        known = any(sound.values()) or (identity.is_file() and is_ours(identity))

        def ours(path: Path) -> bool:
            if path == identity:
                return is_ours(path) or (any(sound.values()) and not read_record(path))
            return sound[path] or (known and _starts_as_a_part(path))

        claim(self.folder, [path.name for path in (identity, *parts)], ours=ours)

    def _checked(self, keys: list[str], behaviour: np.ndarray | None) -> dict[str, Any]:
        path = self.folder / "identity.json"
        if not (saved := read_record(path)):
            raise InputError(f"{path} is damaged. Restore it, or pass --overwrite to start again.")
        if saved.get("format_version") not in (1, FORMAT_VERSION):
            raise InputError(f"{self.folder} is of a newer format than this popjax reads. Upgrade popjax.")
        changed = [key for key in keys if saved.get(key) != self._record[key]]
        if (
            not changed
            and saved.get("versions") == self._record["versions"]
            and _differ(saved.get("behaviour"), behaviour)
        ):
            changed = ["model: the model's code has changed"]
        if changed:
            raise InputError(
                f"{self.folder} was made with a different {' and '.join(changed)}. "
                "Put back what has changed, or choose another folder; the checkpoint is untouched."
            )
        for number, part in enumerate(self._parts):
            if not _is_part(part, whole=True) or part.stem != f"{number:06d}":
                raise InputError(
                    f"{part} is damaged or out of sequence. Delete it and the later files to resume from before it."
                )
        return saved

    def recall(self, inputs: Sequence[np.ndarray], compute: Callable[[], Results], shapes: Any = None) -> Results:
        digest, sketch = _summary(inputs)
        if not self._recorded and self._unread:
            self._read(self._unread.popleft())
        if self._recorded:
            results = dict(self._recorded[0])
            earlier, sketched = results.pop(_DIGEST), results.pop(_SKETCH, None)
            same = (
                earlier == _exact_digest(inputs) if sketched is None else earlier == digest and _near(sketched, sketch)
            )
            if same and shapes in (None, [x.shape[1:] for x in results.values()]):
                self._replayed.append(self._recorded.popleft())
                return results
            self._diverge()
        results = compute()
        self._unwritten.append({**results, _DIGEST: np.array(digest), _SKETCH: sketch})
        if time.monotonic() - self._written_at > SECONDS_BETWEEN_WRITES:
            self.flush()
        return results

    def _diverge(self) -> None:
        """Set aside the part that no longer matches, and those after it."""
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
            if not self._introduced:
                write_file(self.folder / "identity.json", as_json({"format_version": FORMAT_VERSION, **self._record}))
                self._introduced = True
            arrays = {f"{i}:{name}": x for i, entry in enumerate(self._unwritten) for name, x in entry.items()}
            part = self.folder / f"{len(self._parts):06d}.npz"
            write_file(part, in_memory(lambda file: np.savez(file, **arrays)))  # type: ignore[arg-type]
            self._parts.append(part)
        self._unwritten, self._written_at = [], time.monotonic()

    def remove(self) -> None:
        """Remove the journal's own files, and the folders that it made if that leaves them empty."""
        if not self.writes:
            return
        self._unwritten = []
        parts = [path for path in reversed(self._files(_PART)) if _starts_as_a_part(path)]
        for path in (
            *parts,
            *self._files(_LEFTOVER),
            *self._files(_OLD_CODE, "compiled"),
            self.folder / "identity.json",
        ):
            path.unlink(missing_ok=True)
        for folder in (self.folder / "compiled", self.folder, *([self.folder.parent] if self._made_out else [])):
            with contextlib.suppress(OSError):
                folder.rmdir()


def _starts_as_a_part(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(rb"(?s)PK\x03\x04.{26}0:|$", file.read(32)))


def _is_part(path: Path, whole: bool = False) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return f"0:{_DIGEST}.npy" in archive.namelist() and not (whole and archive.testzip())
    except (OSError, zipfile.BadZipFile, NotImplementedError, EOFError):
        return False


def _exact_digest(inputs: Sequence[np.ndarray]) -> str:
    """How version 1 knew an entry."""
    return hashlib.sha256(b"".join(np.ascontiguousarray(item).tobytes() for item in inputs)).hexdigest()


def _summary(inputs: Sequence[np.ndarray]) -> tuple[str, np.ndarray]:
    """A digest of the shapes and the whole numbers, which are seeds; and a sample of the other numbers."""
    arrays = [np.asarray(item) for item in inputs]
    exact = [np.array(x.shape) for x in arrays] + [x for x in arrays if x.dtype.kind != "f"]
    samples = [x.ravel()[:: x.size // 64 + 1] for x in arrays if x.dtype.kind == "f"]
    return _exact_digest(exact), np.concatenate([np.zeros(0), *samples])


def _near(earlier: np.ndarray, now: np.ndarray) -> bool:
    return bool(np.allclose(earlier, now, rtol=1e-3, atol=1e-4, equal_nan=True))


def _differ(earlier: Any, now: np.ndarray | None) -> bool:
    """Whether most rows have changed. Rounding can tip a count in a few."""
    if earlier is None or now is None:
        return False
    before, after = np.array(earlier, float), np.where(np.isfinite(now), now, np.nan)
    if before.shape != after.shape:
        return True
    informative = ~(np.isnan(before) & np.isnan(after))
    moved = ~np.isclose(before, after, rtol=2e-4, atol=1e-4, equal_nan=True)
    return bool((2 * moved.sum(0) > informative.sum(0)).any())
