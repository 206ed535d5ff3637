"""Tell the files that popjax wrote from a user's, so that only the former are ever replaced.

Each is known by what it holds, so a folder needs no list of them, and those of any release are recognised.
"""

import contextlib
import json
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock

from popjax.errors import InputError
from popjax.io.files import PARTIAL, cannot_write

SIMULATED = "These files are simulated, not real data."
_LOCK = ".popjax-lock"
_STATISTICS = r"mean,sd,q2\.5,q50,q97\.5"
_HEADERS = {
    "summary.csv": rf"name,{_STATISTICS},ess,mcse(,r_hat)?(,estimate)?",
    "states.csv": rf"name,\w+,(.*,)?{_STATISTICS},ess,mcse",
    "sites.csv": r".*,n\.slope\.mean,n\.slope\.sd,.*n\[-?\d+\]\.sd",
    "verdicts.csv": r"data_set,converged,ess,log_evidence,log_evidence_error,problems",
    "summaries.csv": rf"data_set,name,{_STATISTICS},ess,mcse(,r_hat)?(,note|,estimate)*",
    "true_states.csv": r"\w+,(.*,)?simulated_count",
    "forecast.csv": rf"scenario,\w+,{_STATISTICS}(,date)?",
    "risk.csv": r"scenario,mean,q2\.5,q50,q97\.5,p_decline,.*(yearly_yield|yield_per_\w+)",
    "quasi_extinction.csv": r"\w+,.+",
    "comparison.csv": r"model,log_evidence,log_evidence_error,prior,.*,predictive_score(,aic,delta_aic)?",
    "averaged_population.csv": rf"\w+,{_STATISTICS}",
    "bench.csv": r"model,kind,method,particles,seed,compile_seconds,.*",
}
_RECORDS = ({"format_version", "data_hashes", "converged"}, {"format_version", "float type", "versions"})
# Release 0.1.0 signed no figure, but drew them all at 130 dots an inch.
_FIGURE = re.compile(rb"(?s)\x89PNG.*tEXtSoftware\0(popjax|Matplotlib.*pHYs\0\0\x13\xfe)")
_REPORT = re.compile(rb"(?s)<!doctype html>.*(: population report</title>|<!-- popjax -->)")


def read_record(path: Path) -> dict[str, Any]:
    """A JSON file's object; empty if it has none."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}


def is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(2**16)
    if path.name in _HEADERS:
        header, _, rest = start.decode(errors="replace").partition("\n")
        if path.name == "quasi_extinction.csv":  # its header is the user's own words, but it comes with the others
            chances = re.fullmatch(r"\d+(,(0|1|0\.\d+))+(,.*)?", rest.partition("\n")[0])
            if not chances or not (path.with_name("risk.csv").is_file() and is_ours(path.with_name("risk.csv"))):
                return False
        return bool(re.fullmatch(_HEADERS[path.name] + "(,note)?", header))
    if path.suffix == ".json":
        record = read_record(path)
        return record.get("note") == SIMULATED or any(keys <= set(record) for keys in _RECORDS)
    if path.suffix == ".pdf":
        return start.startswith(b"%PDF") and b"/Creator (popjax)" in path.read_bytes()[-(2**16) :]
    if path.suffix == ".svg":
        return b"<dc:title>popjax</dc:title>" in start
    if path.suffix == ".nc":
        return start.startswith(b"\x89HDF") and _holds_a_fit(path)
    return bool((_FIGURE if path.suffix == ".png" else _REPORT).match(start[:4096]))


def _holds_a_fit(path: Path) -> bool:
    import h5py

    with h5py.File(path) as file:
        return "popjax" in file.attrs


def claim(
    folder: Path, names: Iterable[str], inputs: Iterable[Path] = (), ours: Callable[[Path], bool] = is_ours
) -> None:
    """Refuse, before any work is done, unless files of these names can be written there with no loss."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists() or path.is_symlink())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Choose a folder for the results.")
    inputs = [path for path in inputs if path.exists()]
    for path in (folder / name for name in names):
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input of this command, and is never replaced. Choose another folder.")
        try:
            foreign = path.is_symlink() or (path.exists() and not (path.is_file() and ours(path)))
        except OSError:
            foreign = path.exists()
        if foreign:
            raise InputError(
                f"{path} is in the way, and is not a file as popjax wrote it. Move it, or choose another folder."
            )
    try:
        tempfile.TemporaryFile(dir=nearest, suffix=PARTIAL).close()
    except OSError as error:
        raise cannot_write(folder, error) from None


@contextlib.contextmanager
def working_in(folder: Path, task: int = 0) -> Iterator[None]:
    """Keep other runs out of a folder, though not this run's other tasks. The system lifts the lock if it is killed."""
    claim(folder, ())
    made, path = (
        [part for part in (folder.absolute(), *folder.absolute().parents) if not part.exists()],
        folder / f"{_LOCK}-{task}",
    )
    lock = filelock.FileLock(path.absolute(), timeout=0, is_singleton=True)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"another run is writing to {folder}. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise cannot_write(folder, error) from None
    try:
        yield
    finally:
        if lock.lock_counter == 1:
            with contextlib.suppress(OSError):
                path.unlink()
        lock.release()
        with contextlib.suppress(OSError):  # they are left if anything was written
            for part in made:
                part.rmdir()
