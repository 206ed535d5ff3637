"""The folder of compiled code: private, bounded in size, and safe for jobs to share.

What is read from it is run as code. So a file counts only if this user owns it, nobody else can write to it, and its
checksum matches its name and content. Anything else is a miss, and is written again.
"""

import contextlib
import hashlib
import os
import secrets
import sys
import time
from pathlib import Path

LARGEST = 2**30
_SUFFIX, _ABANDONED_SECONDS = ".popjax-code", 3600
default_folder: Path | None = None
"""Where code is kept if `POPJAX_CACHE` is not set. The command sets it; the library leaves it as None."""


def user_folder() -> Path | None:
    """This user's usual place for caches; None if they have no home folder."""
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    return _expanded(
        Path(os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME") or usual, "popjax")
    )


def _expanded(path: Path) -> Path | None:
    try:
        return path.expanduser()
    except RuntimeError:
        return None


def folder() -> Path | None:
    named = os.environ.get("POPJAX_CACHE", "")
    return None if named.lower() == "off" else _expanded(Path(named)) if named else default_folder


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = place / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                return None
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """Keep `content` if that is possible. A full or read-only disk costs only the time of compiling again."""
    if (place := folder()) is None:
        return
    temporary = place / f".{secrets.token_hex(8)}{_SUFFIX}"
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            temporary.touch(mode=0o600, exist_ok=False)
            temporary.write_bytes(_checksum(key, content) + content)
            temporary.replace(place / f"{key}{_SUFFIX}")
        finally:
            temporary.unlink(missing_ok=True)
        _trim(place)


def _trim(place: Path) -> None:
    """Remove what was used longest ago, and what a killed job left half written."""
    entries = []
    for entry in os.scandir(place):
        if entry.name.endswith(_SUFFIX):
            with contextlib.suppress(OSError):  # another job may be trimming too
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.name))
    total = 0
    for used, size, name in sorted(entries, reverse=True):
        total += size
        if total > LARGEST or (name.startswith(".") and used < time.time() - _ABANDONED_SECONDS):
            (place / name).unlink(missing_ok=True)
