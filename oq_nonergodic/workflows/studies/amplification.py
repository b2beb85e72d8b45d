"""A job's own amplification functions: taken as its site terms, or left to the engine."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.site_terms.reading import is_engine_amplification
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import checksum
from oq_nonergodic.tables.table import Table
from oq_nonergodic.workflows.studies.choices import Choices
from oq_nonergodic.workflows.tables.regions import (
    RegionModels,
    adjusted_regions,
    every_model,
    is_site,
)


def with_jobs_terms(job: ErgodicJob, choices: Choices) -> TableOptions:
    """Return the options. The model of the site alone takes a job's amplification by default."""
    options = choices.options
    has_site = any(map(is_site, every_model(choices.models)))
    if job.amplification and has_site and options.samples_site_term and not options.stations:
        return replace(options, site_terms=job.amplification)
    return options


def is_taken(job: ErgodicJob, options: TableOptions) -> bool:
    """Tell whether the site terms are the job's amplification functions, or a copy of those."""
    if not (job.amplification and options.site_terms and Path(options.site_terms).is_file()):
        return False
    return checksum(options.site_terms) == checksum(job.amplification)


def check_every_region(job: ErgodicJob, models: RegionModels) -> None:
    """Refuse to take the amplification out of a job in which some region would then give rock."""
    if others := [region for region in job.branches if region not in adjusted_regions(models)]:
        raise InputError(
            f"The job's amplification becomes the site terms, which would not apply in "
            f"{listing(others)}. Motions on rock would be added to those on soil. Give every "
            "region a model other than null, such as --model site."
        )


def _is_plain(table: Table) -> bool:
    """Tell whether a table's site terms have one profile, no levels and no aleatory sd."""
    terms = table.site_terms
    return not terms or not (len(terms.mean) > 1 or terms.is_nonlinear or terms.adds_to_sigma)


def check_counted_once(job: ErgodicJob, options: TableOptions, tables: Iterable[Table]) -> None:
    """Refuse a whole site response in the tables, if the engine will apply the job's own too."""
    if not (job.amplification and options.site_terms):
        return
    tables = list(tables)
    has_no_model = all(table.is_site_only or table.is_null for table in tables)
    if has_no_model and any(table.site_terms and table.site_terms.mean.any() for table in tables):
        raise InputError(
            f"The job amplifies its motions with {job.amplification.name}, and --model site takes "
            f"{options.site_terms} as the whole site effect, so the site would count twice. Remove "
            "amplification_csv and soil_intensities from the job, or give terms with a mean of "
            "zero, which add only their uncertainty."
        )
    if is_engine_amplification(options.site_terms) or not all(map(_is_plain, tables)):
        raise InputError(
            f"The job amplifies its motions with {job.amplification.name}, and "
            f"{options.site_terms} is a site response too, so the site would count twice. Remove "
            "amplification_csv and soil_intensities from the job, or give that same file as "
            "--site-terms."
        )
