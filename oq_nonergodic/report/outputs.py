"""The names of a report's files, and how to recognize a page of ours and the files beside it."""

import base64
import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from oq_nonergodic.imts import parse
from oq_nonergodic.io.files import begins_as

PAGE = "report.html"
TABLES = (
    "motions.csv",
    "curves.csv",
    "spread.csv",
    "spread_by_node.csv",
    "uniform_hazard_spectra.csv",
    "disaggregation.csv",
    "disaggregation_bins.csv",
    "disaggregation_map.csv",
    "steps.csv",
    "support.csv",
    "influence.csv",
    "budget.csv",
)
#: The files whose names depend neither on the sites nor on the IMTs, as glob patterns.
COMMON = (PAGE, *TABLES, "spread.png", "budget.png", "budget_table[1-9].png")
#: How each of the `TABLES` begins.
_HEADER = rb"site,(lon,lat,)?(vs30,)?(site_label,)?site_index,|imt,lon,lat,vs30,mag,rrup,"
#: How every page of ours begins: that of hazard, of a fit and of a validation.
PAGE_START = (
    rb"\s*<!DOCTYPE html>\s*<html lang=\"en\">\s*<head>\s*<meta [^>]*>\s*<meta [^>]*>\s*<meta "
    rb"http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; img-src data:; "
)
#: A page names each of its figures in this way. Text from users is escaped, and cannot pass for it.
_FIGURE = re.compile(r'<span class="file">(\w[\w.,+-]*\.png)</span>')
_OF_A_SITE = re.compile(r"[a-z]+_site(\d+)")


def figures_in(folder: Path, sites: int, imts: Sequence[str]) -> list[str]:
    """Return a folder's PNG files that a report on these sites and IMTs may replace, as globs."""
    if not any(folder.glob("*.png")):
        return []
    from oq_nonergodic.report.style import slug  # matplotlib is slow to load

    imt = "|".join(re.escape(slug(parse(name) or name)) for name in imts)
    figure = re.compile(
        rf"(curves|spectra|amplification|disaggregation|steps)_site\d+|map_({imt})(_vs[\d.]+)?"
        rf"|(adjustment|sources)_site\d+_({imt})(_table\d+)?"
    )
    names = (path.stem for path in folder.glob("*.png") if figure.fullmatch(path.stem))
    return [
        glob.escape(f"{name}.png")
        for name in names
        if not (site := _OF_A_SITE.match(name)) or int(site[1]) < sites
    ]


def is_of_a_report(name: str) -> bool:
    """Tell whether one of the files that we wrote in a results folder belongs to its report."""
    return name in (PAGE, *TABLES) or name.endswith(".png")


def recognize_page(page: Path) -> Iterator[Path]:
    """Yield a page if it is ours, and the figures beside it that it names and holds a copy of."""
    if begins_as(page, PAGE_START):
        yield page
        text = page.read_text("utf-8", "replace")
        for path in (page.with_name(name) for name in _FIGURE.findall(text)):
            if path.is_file() and f'base64,{base64.b64encode(path.read_bytes()).decode()}"' in text:
                yield path


def recognize_tables(folder: Path) -> list[Path]:
    """Return the files that have the name and the header of a report's CSV files."""
    return [folder / name for name in TABLES if begins_as(folder / name, _HEADER)]
