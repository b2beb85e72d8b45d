"""How a job's tables reach its workers: once for each worker, and not with every task.

While a job runs, the engine's pickles of tasks and results name a table by its checksum. A worker
that was forked has the table already. For any other, the job puts a copy in a folder beside its
datastore, where the engine's workers must be able to read anyway. A worker reads that copy when it
first evaluates a branch. The copy is a plain file, so it does not matter what the datastore holds
by then, or who is writing to it.

Any other pickle carries the table's bytes. All this holds for the files of a backbone too.
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from openquake.baselib import parallel

from oq_nonergodic.engine import patches, replacing
from oq_nonergodic.engine.gsim import cache
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.io import signals
from oq_nonergodic.io.files import write_bytes


@dataclass
class _Delivery:
    """What one process knows of the files of its latest job, each by its digest.

    In the process that runs a job, ``folder`` is for its copies, and ``written`` lists those that
    are there. ``inherited`` has the files that the forked workers hold. In a worker, ``received``
    keeps the job's files from one task to the next.
    """

    folder: Path | None = None
    written: set[str] = field(default_factory=set)
    inherited: dict[str, cache.CachedFile] = field(default_factory=dict)
    received: dict[str, cache.CachedFile] = field(default_factory=dict)


_here = _Delivery()


def pass_to_forks() -> None:
    """Note that the workers about to be forked will hold the files that are open now."""
    _here.inherited.update({file.digest: file for file in cache.open_files()})


def forget_forks() -> None:
    """Note that the forked workers have ended."""
    _here.inherited.clear()


def run_job(stock: Callable[..., Any], calculator: Any, *arguments: Any, **keywords: Any) -> Any:
    """Give a job its folder of copies while it runs. Its preliminary calculators share that."""
    if _here.folder:
        return stock(calculator, *arguments, **keywords)
    datastore = Path(calculator.datastore.filename).absolute()
    folder = datastore.with_name(f"{datastore.stem}_tables")
    try:
        with replacing.attribute(_here, "folder", folder):
            return stock(calculator, *arguments, **keywords)
    finally:
        with signals.held_off():
            if _here.written:
                shutil.rmtree(folder, ignore_errors=True)
            _here.written.clear()


def _workers_hold(file: cache.CachedFile) -> bool:
    """Tell whether the tasks that are being submitted will find a file in their process."""
    distribute = getattr(parallel.Starmap, "distribute", None)
    if distribute == "processpool":
        return file.digest in _here.inherited
    return distribute in ("no", "threadpool")


def _reference(file: cache.CachedFile) -> tuple[Any, ...] | None:
    """Return what stands for a file in a task or its result, or None if its bytes must go."""
    if not _here.folder:  # a worker sends a file on as it came
        return (_receive, (file.digest, file.name, file.source)) if file.source else None
    copy = _here.folder / file.digest
    if file.digest not in _here.written and not _workers_hold(file):
        _here.written.add(file.digest)
        write_bytes(copy, file.data)
    return _receive, (file.digest, file.name, str(copy))


def _receive(digest: str, name: str, source: str) -> cache.CachedFile:
    """Unpickle a reference. This reads nothing: the engine would never hear of an error here."""
    file = cache.named_file(digest, name)
    if not _here.folder:
        patches.is_on(catalogue.TABLE_DELIVERY)  # a spawned worker has yet to apply those patches
        folder = Path(source).parent
        of_this_job = (one for one in _here.received.values() if Path(one.source).parent == folder)
        _here.received = {one.digest: one for one in (*of_this_job, file)}
        file.source = source
    return file


def pickle_for_engine(stock: Callable[..., None], pickled: Any, value: Any) -> None:
    """Pickle a task's argument or its result, with references in place of the files."""
    token = cache.reference_to.set(_reference)
    try:
        stock(pickled, value)
    finally:
        cache.reference_to.reset(token)
