"""A table's variance budget as rows and as text, and a warning if it does not close."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic.errors import listing
from oq_nonergodic.notices import Notice
from oq_nonergodic.spectra.aleatory import REFERENCE_DISTANCE
from oq_nonergodic.tables.budget import EPSILON, Budget
from oq_nonergodic.tables.table import Table

#: A budget *closes* if, with no data, the table's mean adjustment and the difference between its
#: total sd and the backbone's stay within these, in ln units.
_MEAN_TOLERANCE, _TOTAL_TOLERANCE = 0.15, 0.125
_MOST_NAMED = 4
_COLUMNS = (
    "backbone",
    "aleatory",
    "epistemic",
    "total",
    "mean",
    "epistemic_without_data",
    "total_without_data",
    "mean_without_data",
    "ratio_without_data",
)


def budget_frame(table: Table, budget: Budget) -> pd.DataFrame:
    """Return a row for each IMT, site, magnitude and distance."""
    imt, site, magnitude, distance = (axis.ravel() for axis in np.indices(budget.mean.shape))
    site, arrays = budget.sites[site], {name: getattr(budget, name) for name in _COLUMNS}
    labels = {"imt": np.array(table.imts)[imt]}
    labels |= {name: getattr(table.sites, name)[site] for name in ("lon", "lat", "vs30")}
    labels |= {"mag": budget.magnitudes[magnitude], "rrup": budget.distances[distance]}
    values = {name: np.nan if array is None else array.ravel() for name, array in arrays.items()}
    return pd.DataFrame(labels | values | ({"on_rock": True} if table.is_nonlinear else {}))


def budget_scope(table: Table) -> str:
    """Say what a budget leaves out or should add up to, where that is not as for any model."""
    if table.is_nonlinear:
        return (
            "This budget is of the motion on rock. The site terms depend on the level of shaking, "
            "so their mean, their epistemic spread and their aleatory sd are not in it."
        )
    if not table.is_site_only:
        adds = table.site_terms and table.site_terms.adds_to_sigma
        return (
            "Your site terms' aleatory sd is in sigma, but not in the total with no data."
            if adds
            else ""
        )
    if table.divides_sigma:
        return "The site term takes the variance that sigma leaves of each backbone's, if any."
    return "The site terms are your own, so the total need not be the backbone's."


def reference_distance(budget: Budget) -> int:
    """Return the position of the distance at which a budget is shown: 30 km, or the nearest."""
    return int(np.abs(budget.distances - REFERENCE_DISTANCE).argmin())


def _span(values: np.ndarray, sign: str = "") -> str:
    if np.isnan(values).all():
        return "n/a"
    low, high = (f"{value:{sign}z.2f}" for value in (np.nanmin(values), np.nanmax(values)))
    return low if low == high else f"{low} to {high}"


def budget_rows(table: Table, budget: Budget, imts: Sequence[str]) -> list[list[str]]:
    """Return headings, and a row for each IMT and magnitude. Equal rows of an IMT are joined."""
    columns: dict[str, Any] = {"backbone": budget.backbone, "aleatory": budget.aleatory}
    if budget.mean_without_data is not None:
        columns["no data: epistemic"] = budget.epistemic_without_data
        columns |= {"total ": budget.total_without_data, "mean ": budget.mean_without_data}
    epistemic = "epistemic" if table.is_site_only else "here: epistemic"
    columns |= {epistemic: budget.epistemic, "total": budget.total, "mean": budget.mean}
    distance, rows = reference_distance(budget), [["IMT", "M", *map(str.strip, columns)]]
    for imt in map(table.find, imts):
        alike: dict[tuple[str, ...], list[str]] = {}
        for position, mag in enumerate(budget.magnitudes):
            cells = (
                _span(values[imt, :, position, distance], "+" if "mean" in name else "")
                for name, values in columns.items()
            )
            alike.setdefault(tuple(cells), []).append(f"{mag:g}")
        rows += [[table.imts[imt], ", ".join(mags), *cells] for cells, mags in alike.items()]
    return rows


def describe_budget(table: Table, budget: Budget) -> str:
    """Return the budget at 30 km as a title and aligned columns, for `info`."""
    rows, distance = budget_rows(table, budget, table.imts), reference_distance(budget)
    widths = np.vectorize(len)(rows).max(axis=0)
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    title = (
        f"Standard deviations and mean adjustment in ln units, at {budget.distances[distance]:g} km"
    )
    return "\n".join(filter(None, [title, budget_scope(table), *lines]))


def departures(table: Table) -> Iterator[Notice]:
    """Warn if, far from any records, the table does not return to its backbone's mean and sd."""
    budget = table.budget
    if budget is None or (ratio := budget.ratio_without_data) is None:
        return
    assert budget.total_without_data is not None and budget.mean_without_data is not None
    departs = np.abs(budget.total_without_data - budget.backbone) > _TOTAL_TOLERANCE
    departs |= np.abs(budget.mean_without_data) > _MEAN_TOLERANCE
    size = np.where(departs, 1 + np.abs(np.log(np.nan_to_num(ratio, nan=1))), 0)
    by_imt = size.reshape(len(size), -1).max(axis=1)
    failing = [imt for imt in np.argsort(-by_imt, kind="stable") if by_imt[imt]]
    if not failing:
        return
    named = [_departure(table, budget, imt, size[imt]) for imt in failing[:_MOST_NAMED]]
    others = [table.imts[imt] for imt in sorted(failing[_MOST_NAMED:])]
    named += [f"and less at {listing(others)}"] if others else []
    yield Notice(
        "departs-from-backbone",
        "Where there are no data, the table departs from its backbone, so its hazard is not the "
        f"ergodic one. At worst: {'; '.join(named)}. "
        f"The motions are those {EPSILON:g} sds above the median. {_remedy(table)}",
    )


def _departure(table: Table, budget: Budget, imt: int, size: np.ndarray) -> str:
    """Describe an IMT's worst departure. Of nearly equal ones, take the nearest and smallest."""
    by_distance = np.moveaxis(size, -1, 0)
    distance, site, magnitude = np.argwhere(by_distance >= size.max() - 0.02)[0]
    at = imt, site, magnitude, distance
    assert budget.total_without_data is not None and budget.mean_without_data is not None
    assert budget.ratio_without_data is not None
    nearest = by_distance.any(axis=(1, 2)).argmax()
    starts = f" (and already at {budget.distances[nearest]:g} km)" if nearest < distance else ""
    text = (
        f"{table.imts[imt]} at M {budget.magnitudes[magnitude]:g} and "
        f"{budget.distances[distance]:g} km{starts} has a mean of "
        f"{budget.mean_without_data[at]:+z.2f}"
    )
    if np.isnan(budget.backbone[at]):
        return text
    return (
        f"{text} and a total sd of {budget.total_without_data[at]:.2f} against "
        f"{budget.backbone[at]:.2f}, or {budget.ratio_without_data[at]:.2g} times the motion"
    )


def _remedy(table: Table) -> str:
    if table.layout.divides_sigma:
        return "Without --sigma, the budget closes."
    if table.origin.spectral_shape:
        return "Without --fourier-variance, --sigma and --psa-residuals, the budget closes."
    return "See whether your hazard comes from there."
