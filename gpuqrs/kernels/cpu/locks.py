"""Lock files by name, so that the processes of one user on one machine can share out the work of compiling."""

import os
import tempfile
from pathlib import Path
from typing import IO


def acquire(name: str, wait: bool) -> IO[str] | None:
    """Take a lock, and return the open file whose closing releases it.

    Return None if another process holds the lock and `wait` is false, or if locking is impossible: the system has no
    file locks, or their folder is unwritable or another user's.
    """
    file = None
    try:
        import fcntl

        folder = Path(tempfile.gettempdir(), f"gpuqrs-locks-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid != os.getuid():  # another user could hold the locks in it for ever
            return None
        file = (folder / name).open("a")
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        if file:
            file.close()
        return None
    return file
