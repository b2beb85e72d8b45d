"""A progress bar that follows the stages of a job, from the engine's log."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

from oq_nonergodic import progress

_STARTED = re.compile(r"Sent \d+ (?P<task>\S+) tasks")
_ADVANCED = re.compile(r"(?P<task>\S+) +(?P<percent>\d+)% \[")
#: By the name of the engine's task. Any other task is shown under that name.
_TITLES = {
    "read_source_model": "Reading the sources",
    "preclassical": "Preparing the sources",
    "filter_weight": "Preparing the sources",
    "classical": "Hazard curves",
    "classical_disagg": "Hazard curves",
    "tiling": "Hazard curves",
    "postclassical": "Statistics",
    "compute_disagg": "Disaggregation",
}


class _Follower(logging.Filter):
    def __init__(self, bar: progress.Bar) -> None:
        super().__init__()
        self.bar, self.task = bar, ""

    def filter(self, record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if found := _STARTED.match(text) or _ADVANCED.match(text):
            if found.re is _STARTED or found["task"] != self.task:
                self.task = found["task"]
                self.bar.restart(_TITLES.get(self.task, self.task))
            if found.re is _ADVANCED:
                self.bar.move_to(int(found["percent"]))
        return True


@contextmanager
def stages_shown() -> Iterator[None]:
    """Show how far the job in this block is."""
    root = logging.getLogger()
    with progress.Bar("Starting the engine") as bar:
        follower = _Follower(bar)
        root.addFilter(follower)
        try:
            yield
        finally:
            root.removeFilter(follower)
