"""The files of a report, and clearing those that a new one would not replace."""

import re
from collections.abc import Collection
from pathlib import Path

PAGE = "report.html"
TABLES = (
    "motions.csv",
    "curves.csv",
    "spread.csv",
    "uniform_hazard_spectra.csv",
    "disaggregation.csv",
    "disaggregation_bins.csv",
    "disaggregation_map.csv",
    "steps.csv",
    "budget.csv",
)
#: A page names each of its files in this way. Text from users is escaped, and cannot pass for one.
_NAMED = re.compile(r'<span class="file">(\w[\w.+-]*\.(?:png|csv))</span>')


def files_of(page: str) -> set[str]:
    """Return the names of the figures and the CSV files that go with a page."""
    return set(_NAMED.findall(page))


def earlier_files(folder: Path) -> set[str]:
    """Return those of the page that is in a folder now, if there is one."""
    path = folder / PAGE
    return files_of(path.read_text("utf-8", "replace")) if path.is_file() else set()


def remove(folder: Path, names: Collection[str]) -> None:
    """Delete those of some files that exist."""
    for name in names:
        if (folder / name).is_file():
            (folder / name).unlink()
