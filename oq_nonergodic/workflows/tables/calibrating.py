"""Calibrating the realizations of a job's tables on the job's own hazard."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.sampling.job_sample import RegionSample, sample_job
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.engine.jobs.inputs import has_sources
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.errors import InputError, MachineError
from oq_nonergodic.hazard.calibration.shifts import RATES, shifts
from oq_nonergodic.hazard.calibration.site_hazard import Family, site_hazards
from oq_nonergodic.hazard.distribution import TableBranches
from oq_nonergodic.hazard.stratification import MIN_REALIZATIONS
from oq_nonergodic.tables.lookup import look_up
from oq_nonergodic.tables.table import FEW_SITES, Table

#: Some tables, each with the branches that read it.
Readers = Sequence[tuple[Table, Sequence[Branch]]]
#: Gives the sample of a job's ruptures, from what each region's tables need of a context.
Sampler = Callable[[ErgodicJob, Mapping[str, set[str]]], list[RegionSample]]
#: Below this truncation level, a curve ends too abruptly to be interpolated.
_LEAST_TRUNCATION = 1.0


def _applies(study: ErgodicJob, fitted: Readers) -> bool:
    """Tell whether a job has curves at few sites, from enough realizations of Gaussian tables."""
    return bool(fitted and study.gives_curves and has_sources(study.oq)) and all(
        table.is_gaussian
        and table.layout.can_be_shifted
        and table.realizations >= MIN_REALIZATIONS
        and len(table.sites) <= FEW_SITES
        for table, _ in fitted
    )


def _needs(fitted: Readers) -> dict[str, set[str]]:
    needs: dict[str, set[str]] = {}
    for table, branches in fitted:
        for branch in branches:
            needs.setdefault(branch.region, set()).update(table.needs)
    return needs


def _families(fitted: Readers, sample: RegionSample) -> Iterator[Family]:
    contexts = sample.contexts
    for table, branches in fitted:
        if backbones := [one for one in sample.backbones if one.branch in branches]:
            lookup = look_up(table, contexts, table.imts)
            for one in backbones:
                means = table.means_for(one.text) or 0
                around = TableBranches.around(one.prediction, means, lookup, contexts.mag)
                yield Family(around, contexts.occurrence_rate * one.weight)


def _shift(study: ErgodicJob, fitted: Readers, sampler: Sampler) -> np.ndarray | None:
    """Return the shift with axes (IMT, site, realization), or None if nothing is to move."""
    with engine_errors(study.oq.inputs["job_ini"]):
        samples = sampler(study, _needs(fitted))
    if not (families := [one for sample in samples for one in _families(fitted, sample)]):
        return None
    table, truncation = fitted[0][0], max(study.oq.truncation_level, _LEAST_TRUNCATION)
    shift = np.zeros((len(table.imts), len(table.sites), table.realizations), np.float32)
    for imt in range(len(shift)):
        for site, hazard in site_hazards(families, imt, RATES, truncation).items():
            shift[imt, site] = shifts(hazard)
    if not np.isfinite(shift).all():
        raise InputError("The curves of its sampled ruptures are not finite.")
    return shift if shift.any() else None


def calibrated(
    study: ErgodicJob, readers: Readers, sampler: Sampler = sample_job
) -> tuple[list[Table], float | None]:
    """Return the tables, and the rms of the shift that the fitted ones share, if there is any."""
    tables, fitted = [table for table, _ in readers], [x for x in readers if x[0].origin.fitted]
    try:
        shift = _shift(study, fitted, sampler) if _applies(study, fitted) else None
    except MachineError:
        raise
    except InputError as error:
        notices.warn(
            "not-calibrated",
            "The realizations could not be calibrated on the job's own hazard, so the fractiles "
            f"and the engine's mean will vary more with --seed. {error}",
        )
        return tables, None
    if shift is None:
        return tables, None
    moved = [x.shifted(shift) if x.origin.fitted else x for x in tables]
    return moved, float(np.sqrt(np.mean(shift**2)))
