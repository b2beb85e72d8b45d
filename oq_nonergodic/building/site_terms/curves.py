"""Site terms by frequency or period, and by site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.given_files.knots import (
    KnotsByImt,
    along_spectrum,
    is_fourier,
    neighbours,
    out_of_reach,
)
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.site_terms import levels, profiles
from oq_nonergodic.io.provenance import Provenance
from oq_nonergodic.tables.alternatives import SITE_PROFILE, Node


@dataclass(frozen=True)
class Curve:
    """One site's ``values``, with axes (one of ``imts``, mean and sd), in ln units.

    ``origin`` names it in messages. Without ``imts``, its one row holds at every IMT.
    """

    imts: tuple[str, ...]
    values: np.ndarray
    origin: str

    def spectrum(self, fourier: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the rising frequencies in Hz of its EAS or of its PGA and SA, and their values."""
        hertz, rows = along_spectrum(self.imts, fourier)
        return hertz, self.values[rows]

    def at(self, imt: str) -> np.ndarray:
        """Return the mean and sd, linear in ln frequency between rows and never extrapolated."""
        row = imts.find(imt, self.imts) if self.imts else 0
        if row is not None:
            return self.values[row]
        if not neighbours(imt, self.imts):
            raise out_of_reach(self.origin, self.imts, imt, profiles.WHAT)
        hertz, values = self.spectrum(is_fourier(imt))
        wanted = imts.frequency(imt)
        return np.array([np.interp(np.log(wanted), np.log(hertz), x) for x in values.T])


@dataclass(frozen=True)
class SiteTerms:
    """The user's site terms: some ``curves``, and the position among them of each site's.

    ``profiles`` holds the terms in full, by curve and by branch of the ``node``. The curves sum
    them up for weak motion, and are all that there is to plain terms. ``file`` is empty for the
    two numbers of ``known_site_term``.
    """

    curves: Sequence[Curve]
    curve_of_site: np.ndarray
    file: Provenance
    profiles: Sequence[Sequence[KnotsByImt]] = field(repr=False)
    node: Node = Node.without_choice(SITE_PROFILE)  # noqa: RUF009

    @classmethod
    def of(
        cls,
        by_curve: Sequence[Sequence[KnotsByImt]],
        curve_of_site: np.ndarray,
        file: Provenance,
        node: Node,
        wanted: Sequence[str] = (),
    ) -> "SiteTerms":
        """Return the terms of some profiles. Their summary is exact at the ``wanted`` IMTs too."""
        curves = [Curve(*profiles.weak_motion(own, node.weights, wanted)) for own in by_curve]
        return cls(curves, curve_of_site, file, by_curve, node)

    @classmethod
    def constant(cls, mean: float, sd: float, sites: int) -> "SiteTerms":
        """Return the same mean and sd for every site and IMT."""
        only = KnotsByImt((), np.arange(2), np.array([np.nan]), np.array([[mean, sd, 0]]), "")
        return cls.of([[only]], np.zeros(sites, dtype=int), {}, Node.without_choice(SITE_PROFILE))

    @property
    def are_fourier(self) -> bool:
        """Whether any is of Fourier amplitudes."""
        return any(is_fourier(imt) for curve in self.curves for imt in curve.imts)

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether any value changes with the level of shaking."""
        return any(one.varies for own in self.profiles for one in own)

    @cached_property
    def is_plain(self) -> bool:
        """Whether there is one profile, with no aleatory sd, that is the same at every level."""
        is_random = any(one.values[:, 2].any() for own in self.profiles for one in own)
        return len(self.node) == 1 and not is_random and not self.is_nonlinear

    def at(self, names: Sequence[str]) -> np.ndarray:
        """Return the means and sds for weak motion, with axes (2, IMT, site)."""
        by_curve = np.array([[curve.at(imt) for imt in names] for curve in self.curves])
        return by_curve[self.curve_of_site].T

    def tabulated(self, route: Route) -> np.ndarray:
        """Return ln level, mean, sd and aleatory sd, with axes (4, profile, IMT, curve, level).

        The levels rise strictly, and there are several if and only if the terms are nonlinear. The
        other three are linear in ln level between them, and constant beyond.
        """
        return profiles.tabulate(self.profiles, route, self.is_nonlinear)

    def check_levels(self, job_levels: Mapping[str, Sequence[float]]) -> None:
        """Refuse nonlinear terms whose levels do not cover a job's, which are given by IMT."""
        if self.is_nonlinear:
            levels.check_cover([one for own in self.profiles for one in own], job_levels)
