"""Site terms by frequency or period, and by site."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.provenance import Provenance


def is_fourier(imt: str) -> bool:
    return imts.family(imt) == "EAS"


@dataclass(frozen=True)
class Curve:
    """One site's ``values``, with axes (one of ``imts``, mean and sd), in ln units.

    ``origin`` names it in messages. Without ``imts``, its one row holds at every IMT.
    """

    imts: tuple[str, ...]
    values: np.ndarray
    origin: str

    def spectrum(self, fourier: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the rising frequencies in Hz of its EAS or of its PGA and SA, and their values.

        SA(0.01) takes the place of PGA.
        """
        belongs = is_fourier if fourier else imts.is_response
        in_order = sorted(range(len(self.imts)), key=self.imts.__getitem__)
        rows = {imts.frequency(self.imts[i]): i for i in in_order if belongs(self.imts[i])}
        return np.array(sorted(rows)), self.values[[rows[hertz] for hertz in sorted(rows)]]

    def at(self, imt: str) -> np.ndarray:
        """Return the mean and sd, linear in ln frequency between rows and never extrapolated."""
        row = imts.find(imt, self.imts) if self.imts else 0
        if row is not None:
            return self.values[row]
        if is_fourier(imt) or imts.is_response(imt):
            hertz, values = self.spectrum(is_fourier(imt))
            wanted, slack = imts.frequency(imt), 1 + imts.TOLERANCE
            if len(hertz) and hertz[0] / slack <= wanted <= hertz[-1] * slack:
                return np.array([np.interp(np.log(wanted), np.log(hertz), x) for x in values.T])
        ends = self.imts if len(self.imts) <= 8 else (*self.imts[:3], "...", *self.imts[-3:])
        raise InputError(
            f"{self.origin} has {listing(ends)}, which do not reach {imt}. Site terms are never "
            "extrapolated: add a row for it, or leave that IMT out."
        )


@dataclass(frozen=True)
class SiteTerms:
    """The user's site terms: some ``curves``, and the position among them of each site's.

    ``file`` is empty for the two numbers of ``known_site_term``.
    """

    curves: Sequence[Curve]
    curve_of_site: np.ndarray
    file: Provenance = field(default_factory=dict)

    @classmethod
    def constant(cls, mean: float, sd: float, sites: int) -> "SiteTerms":
        """Return the same mean and sd for every site and IMT."""
        return cls([Curve((), np.array([[mean, sd]]), "")], np.zeros(sites, dtype=int))

    @property
    def are_fourier(self) -> bool:
        """Whether any is of Fourier amplitudes."""
        return any(is_fourier(imt) for curve in self.curves for imt in curve.imts)

    def at(self, names: Sequence[str]) -> np.ndarray:
        """Return the means and sds, with axes (2, IMT, site)."""
        by_curve = np.array([[curve.at(imt) for imt in names] for curve in self.curves])
        return by_curve[self.curve_of_site].T
