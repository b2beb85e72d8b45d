"""A disk that fills, for root and plain users alike, and what a folder holds."""

import resource
from contextlib import contextmanager

from oq_nonergodic.io import logs


@contextmanager
def files_limited_to(size):
    """Fail every write beyond ``size`` bytes of a file, as a full disk fails it."""
    earlier = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, earlier[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, earlier)


def contents(folder):
    """Return all that is in a folder but its logs: a file's bytes, or None for a folder."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
        if path.name != logs.FILE
    }
