"""The magnitudes and distances of the records behind a table."""

from dataclasses import dataclass

import numpy as np

from oq_nonergodic.tables.table import Table


@dataclass(frozen=True)
class Ranges:
    """The least and the greatest magnitude, and rupture distance in km."""

    mag: tuple[float, float]
    rrup: tuple[float, float]

    def exclude(self, mag: np.ndarray, rrup: np.ndarray) -> np.ndarray:
        """Tell whether ruptures lie outside each of the two ranges, with axes (2, rupture)."""
        pairs = (mag, self.mag), (rrup, self.rrup)
        return np.array([(values < low) | (values > high) for values, (low, high) in pairs])


def recorded_ranges(table: Table) -> Ranges | None:
    """Return the ranges over all the flatfiles of a table's model, or None if it names none."""
    flatfiles = table.about.get("model", {}).get("flatfiles", ())
    if not flatfiles:
        return None
    mag, rrup = (np.array([flatfile[name] for flatfile in flatfiles]) for name in ("mag", "rrup"))
    return Ranges((mag.min(), mag.max()), (rrup.min(), rrup.max()))
