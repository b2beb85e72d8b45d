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
    """Return the ranges over all the flatfiles of a table's model, or None if it names none.

    Isolated large earthquakes do not count.
    """
    flatfiles = table.about.get("model", {}).get("flatfiles", ())
    if not flatfiles:
        return None
    mag, rrup = (np.array([flatfile[name] for flatfile in flatfiles]) for name in ("mag", "rrup"))
    largest = table.about.get("recorded_up_to", mag.max())
    return Ranges((mag.min(), largest), (rrup.min(), rrup.max()))


def largest_in_company(magnitudes: np.ndarray) -> float:
    """Return the largest of earthquakes that has two others within one magnitude unit below it.

    If none has, it is simply the largest.
    """
    falling = np.sort(magnitudes)[::-1]
    in_company = falling[:-2][falling[:-2] - falling[2:] <= 1]
    return float(in_company[0] if len(in_company) else falling[0])
