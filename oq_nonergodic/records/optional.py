"""Reading quantities that the fit does not need. A bad value is blanked, and its row stays."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import wrap
from oq_nonergodic.records import screening
from oq_nonergodic.records.fallbacks import DERIVED_FROM, Quantities
from oq_nonergodic.records.headers.quantities import ANGLES, BASIN_DEPTHS, FROM_VS30

#: These have decimals in any file, and so show its decimal mark.
_WITH_DECIMALS = ("event_lat", "station_lat")


def _values(name: str, quantities: Quantities) -> pd.Series:
    columns = quantities.columns
    if columns.sources(name):
        together = (column for one in (*_WITH_DECIMALS, name) for column in columns.sources(one))
        columns.check_decimal_mark(together)
    values = quantities[name].value.astype(float)
    return values.mask(values == FROM_VS30) if name in BASIN_DEPTHS else values


def _findings(name: str, records: pd.DataFrame, path: str) -> Iterator[screening.Finding]:
    """Make the checks that a needed quantity has to pass."""
    yield from screening.out_of_range(records[[name]], path)
    if name == "z1pt0":
        yield from screening.basin_depths_in_km(records, path)
    if name in screening.DISTANCES:
        yield from screening.contradicted_distances(records, path, [name])


def _plausible(name: str, records: pd.DataFrame, quantities: Quantities) -> pd.Series:
    """Return a quantity where it passes its checks. A fault of the whole column raises."""
    values = _values(name, quantities)[records.index]
    for (derived, origin), needs in DERIVED_FROM.items():
        if derived == name:
            unfounded = records.reindex(columns=needs).isna().any(axis=1)
            values = values.mask(unfounded & (quantities[name].origin[records.index] == origin))
    known = records.assign(**{name: values})[values.notna()]
    for bad, _, _ in _findings(name, known, quantities.columns.sheet.path):
        values = values.mask(bad.reindex(values.index, fill_value=False))
    return pd.Series(wrap(values), values.index) if name in ANGLES else values


def read(names: Sequence[str], records: pd.DataFrame, quantities: Quantities) -> pd.DataFrame:
    """Return those quantities that the records lack and some row gives, with NaN where unknown.

    A quantity must come after those that its fallback rests on.
    """
    added, records = [name for name in names if name not in records], records.copy()
    for name in added:
        try:
            records[name] = _plausible(name, records, quantities)
        except InputError:  # what would stop a fit that needed it: a wrong unit, or two columns
            records[name] = np.nan
    return records[added].dropna(axis=1, how="all")
