"""A finished calculation, opened once, that gives all that a report needs of it.

A datastore is read into memory and closed again. It must not stay open, because the ergodic
comparison may run a job, and the engine's workers cannot be forked while an HDF5 file is open.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from oq_nonergodic.engine.datastore import comparison, datastores, ruptures
from oq_nonergodic.engine.datastore.curves import read_curves
from oq_nonergodic.engine.datastore.disaggregation.disaggregator import Disaggregator
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.errors import InputError, MachineError
from oq_nonergodic.hazard.contributions import Contributions, adds_up, ln_levels_for
from oq_nonergodic.hazard.result import Hazard, metadata_of, reported_mean
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.table import FEW_SITES

#: The disaggregation samples the first number of ruptures at each site. If their rates do not add
#: up to the calculation's curves, it tries again with the next.
SAMPLE_SIZES = (20_000, 80_000)
#: Many GSIMs first try fewer: so many pairs of a GSIM and a rupture, but at least so many ruptures.
_EVALUATIONS, _FEWEST = 120_000, 6_000
#: The sums are judged between these annual rates.
_JUDGED = 1e-7, 1e-1
_SKIPPED = (
    "it was skipped on request. So were the shares beyond the model's data, the influence of "
    "sequences and stations, the steps from the ergodic motion to the mean, and the warnings that "
    "come from them. For all of these, report on the datastore without --no-disaggregation"
)
log = logging.getLogger(__name__)


class Calculation:
    """A calculation from a results folder, whose archive holds its ruptures and disaggregation."""

    def __init__(self, curves: Hazard) -> None:
        self.curves = curves

    def rupture_sample(self) -> dict[str, pd.DataFrame] | None:
        """Return the `Hazard.ruptures`: a weighted sample for each table."""
        return self.curves.ruptures

    def with_ergodic(self, hazard: Hazard) -> tuple[Hazard, list[Notice]]:
        """Add the ergodic curves if they are missing, by running the job again, or say why not."""
        if hazard.ergodic is not None or not hazard.tables:
            return hazard, []
        try:
            return replace(hazard, ergodic=comparison.ergodic_rates(hazard)), []
        except MachineError:
            raise
        except InputError as error:
            text = f"There is no ergodic comparison: {str(error).rstrip('.')}."
            return hazard, [Notice("no-ergodic-comparison", text)]

    def with_contributions(self, hazard: Hazard) -> Hazard:
        """Add the `Hazard.contributions`, or put in its metadata why there are none.

        They are not yet checked against its curves: `adds_up` does that.
        """
        return hazard

    def completed(self, with_ergodic: bool) -> tuple[Hazard, list[Notice]]:
        """Return the curves with their ruptures, their ergodic comparison and their contributions.

        The notices are for one report, and not for the archive: a later report may find the job.
        """
        hazard = replace(self.curves, ruptures=self.rupture_sample())
        hazard, notes = self.with_ergodic(hazard) if with_ergodic else (hazard, [])
        return self.with_contributions(hazard), notes


def without_disaggregation(hazard: Hazard) -> Hazard:
    """Drop one calculation's contributions, if it has any, and say so in its metadata."""
    if hazard.contributions is None:
        return hazard
    metadata = replace(metadata_of(hazard)[0], not_disaggregated=_SKIPPED)
    return replace(hazard, contributions=None, calculations=(metadata.as_dict(),))


def _is_enough(sums: Contributions, hazard: Hazard) -> bool:
    """Tell whether a sample reproduces the curves at the rates that most reports ask for."""
    for name, rates in (("mean", reported_mean(hazard)), ("ergodic", hazard.ergodic)):
        if rates is not None:
            is_judged = (rates >= _JUDGED[0]) & (rates <= _JUDGED[1])
            if not adds_up(sums, name, hazard.levels, rates)[is_judged].all():
                return False
    return True


def _contributions(disaggregator: Disaggregator, hazard: Hazard) -> Contributions:
    first = max(_EVALUATIONS // max(disaggregator.most_gsims(), 1), _FEWEST)
    for size in [first] * (first < SAMPLE_SIZES[0]) + list(SAMPLE_SIZES):
        sums = disaggregator.contributions(size, hazard.exact_mean is not None)
        if disaggregator.most_at_a_site() <= size or _is_enough(sums, hazard):
            break
    return sums


class DatastoreCalculation(Calculation):
    """A calculation from an open datastore, which may be closed once this has been made.

    The first arguments are those of `read_curves`. Without the ``disaggregation``, it reads only a
    small sample of the ruptures.
    """

    def __init__(
        self,
        store: Any,
        pointer: dict[str, Any],
        run_warnings: Sequence[Notice] | None = None,
        disaggregation: bool = True,
    ) -> None:
        self._sample: pd.DataFrame | None = None
        self._disaggregator: Disaggregator | None = None
        with engine_errors(store.filename):
            curves, self._paths = read_curves(store, pointer, run_warnings)
            super().__init__(curves)
            (self._metadata,) = metadata_of(curves)
            # A rupture's motion on rock cannot be set against levels on soil.
            if curves.tables and "rup" in store and not self._metadata.amplification:
                self._sample = ruptures.read_sample(store)
            self._obstacle = self._why_no_disaggregation(store) or (
                "" if disaggregation else _SKIPPED
            )
            if not self._obstacle:
                with self._failure_as_obstacle():
                    self._disaggregator = Disaggregator(
                        datastores.rate_holder(store),
                        self._paths,
                        self._paths.label_of_site,
                        ln_levels_for(curves.levels),
                    )

    def _why_no_disaggregation(self, store: Any) -> str:
        if len(self.curves.sites) > FEW_SITES:
            return f"the calculation has more than {FEW_SITES} sites"
        if self._metadata.amplification:
            return "the curves are amplified, and the ruptures' motions are on rock"
        if "rup" not in store:
            return (
                "the engine kept no ruptures, as when max_sites_disagg is below the number of sites"
            )
        return ""

    @contextmanager
    def _failure_as_obstacle(self) -> Iterator[None]:
        """Give up the disaggregation at any error. A GSIM may raise anything; the curves hold."""
        try:
            yield
        except Exception as error:
            log.debug("The disaggregation failed.", exc_info=True)
            self._obstacle = (
                f"the GSIMs cannot be evaluated on the ruptures that were kept ({error})"
            )

    def rupture_sample(self) -> dict[str, pd.DataFrame] | None:
        if self._sample is None:
            return {} if self.curves.tables else None
        with engine_errors(self._metadata.datastore):
            return ruptures.by_table(self._sample, self._paths, self.curves)

    def with_contributions(self, hazard: Hazard) -> Hazard:
        sums = None
        if self._disaggregator:
            with engine_errors(self._metadata.datastore), self._failure_as_obstacle():
                sums = _contributions(self._disaggregator, hazard)
        metadata = replace(self._metadata, not_disaggregated=self._obstacle)
        return replace(hazard, contributions=sums, calculations=(metadata.as_dict(),))
