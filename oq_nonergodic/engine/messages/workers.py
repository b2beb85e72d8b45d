"""Collecting what the workers of the engine's process pool log and print.

Some warnings arise only there, such as those of zero curves and of a provisional model.
"""

import json
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from oq_nonergodic import notices
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.messages.relay import log_at_root, log_warning
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.engine.startup import require_engine
from oq_nonergodic.io.places import scratch_folder

_MARK = "oq-nonergodic record: "
#: The engine's `init_workers`. A forked worker inherits our replacement, so it finds it here.
_replaced: list[Callable[[], None]] = []


class _RecordLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {name: vars(record)[name] for name in ("name", "levelno", "levelname", "created")}
        if notice := getattr(record, "notice", None):
            (fields["notice"],) = notices.as_fields([notice])
        return "\n" + _MARK + json.dumps(fields | {"msg": super().format(record)})


def _start_worker(folder: str) -> None:
    """In a new worker, send its output and its records to a file of its own."""
    from openquake.baselib import parallel

    file = os.open(Path(folder, str(os.getpid())), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for standard_stream in (1, 2):
        os.dup2(file, standard_stream)
    os.close(file)
    sys.stdout = sys.stderr  # which holds no line back when the pool ends the worker
    handler = logging.StreamHandler()
    handler.setFormatter(_RecordLine())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    warnings.showwarning = log_warning  # type: ignore[assignment]
    (_replaced or [parallel.init_workers])[0]()


def _log_again(line: str) -> None:
    try:
        fields = json.loads(line.removeprefix(_MARK)) if line.startswith(_MARK) else None
    except ValueError:  # the worker was ended as it wrote
        fields = None
    if fields:
        if "notice" in fields:
            (fields["notice"],) = notices.restored([fields["notice"]])
        logging.getLogger().handle(logging.makeLogRecord(fields))
    elif line.strip():
        log_at_root(logging.INFO, line)


@contextmanager
def workers_logged() -> Iterator[None]:
    """When the block ends, log the output of the workers that started in it."""
    require_engine()
    from openquake.baselib import parallel

    is_logged = getattr(getattr(parallel, "init_workers", None), "func", None) is _start_worker
    if is_logged or not patches.is_on(catalogue.WORKERS_LOG):
        yield
        return
    _replaced[:] = [parallel.init_workers]
    with scratch_folder() as folder:
        try:
            with patches.replaced(
                "baselib.parallel:init_workers", partial(_start_worker, str(folder))
            ):
                yield
        finally:
            for path in sorted(folder.iterdir()):
                for line in path.read_text(errors="replace").splitlines():
                    _log_again(line)
