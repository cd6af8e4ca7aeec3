"""Replace a file in one step, so that a failed or interrupted write loses nothing."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path to write to, and rename it to ``path`` if the block succeeds.

    The scratch file has the suffix of ``path``, for writers that choose their format by it.
    Missing folders are made. A symbolic link is followed, and a file that is replaced keeps its
    permissions. Call this on one rank.

    Raises:
        OSError: The file cannot be written. The message names ``path``, which is left as it was.
    """
    target = Path(os.path.realpath(path))
    scratch = target.parent / f".{secrets.token_hex(8)}.partial{Path(path).suffix}"
    # Renaming would replace a device or a pipe by a plain file.
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch(exist_ok=False)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}") from error
