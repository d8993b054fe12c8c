"""Writing a file so that it is either whole or as it was."""

from __future__ import annotations

import os
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = "str | os.PathLike[str]"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a draft that replaces ``path`` only once it is whole and on disk.

    Drafts that a killed process has left for the same path are removed.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {os.fspath(path)!r}: the folder {str(target.parent)!r} does not "
            "exist. Create it, or choose another path."
        )
    prefix = f".hwlearn-{zlib.crc32(os.fsencode(target.name)):08x}-"
    for left in target.parent.glob(f"{prefix}*.tmp"):
        with suppress(OSError), _locked(left, wait=False):
            left.unlink()
    while True:
        draft = target.with_name(f"{prefix}{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file, _claimed(draft):
                if not draft.exists():  # Another save cleared it before it was locked.
                    continue
                yield file
                file.flush()
                os.fsync(file.fileno())
                file.close()
                if target.is_file():
                    shutil.copymode(target, draft)
                os.replace(draft, target)
                return
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def _claimed(draft: Path) -> Iterator[None]:
    """Where a file system has no locks, nobody can clear drafts, so none is needed."""
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(_locked(draft, wait=True))
        yield


@contextmanager
def _locked(draft: Path, wait: bool) -> Iterator[None]:
    """A lock ends with its process. Windows needs none, since it deletes no file that is open."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with open(draft, "r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
