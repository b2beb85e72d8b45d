"""The files of a report, and clearing those that a new one would not replace."""

import re
from collections.abc import Collection
from pathlib import Path

from oq_nonergodic.errors import InputError

PAGE = "report.html"
_OF_A_STUDY = (
    "uniform_hazard_spectra.csv",
    "disaggregation.csv",
    "disaggregation_bins.csv",
    "disaggregation_map.csv",
    "steps.csv",
    "budget.csv",
)
TABLES = ("motions.csv", "curves.csv", "spread.csv", *_OF_A_STUDY)
#: How the header of each of those begins.
_HEADERS = (b"site,lon,lat,", b"imt,lon,lat,vs30,mag,rrup,")
#: A page names each of its files in this way. Text from users is escaped, and cannot pass for one.
_NAMED = re.compile(r'<span class="file">(\w[\w.+-]*\.(?:png|csv))</span>')


def check_free(folder: Path) -> None:
    """Refuse a folder in which a report would replace a file of the user's."""
    for path in (folder / name for name in _OF_A_STUDY):
        if path.is_file():
            with path.open("rb") as stream:
                if not stream.readline(200).startswith(_HEADERS):
                    raise InputError(
                        f"{path} is not a file of a report, which would replace it. Move it, or "
                        "use another folder."
                    )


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
