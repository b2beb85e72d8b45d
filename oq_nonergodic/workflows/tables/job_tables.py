"""The tables that a job needs: as a rule one for each model, which all its backbones read."""

import itertools
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.table_request import GivenModel, JobNeeds, TableRequest
from oq_nonergodic.building.request.unused import Reasons, check_used, unused_by_null
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.engine.gsim import averaging
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.nesting import gsim_text
from oq_nonergodic.engine.jobs.sites import job_sites
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.tables.null import null_table
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import CLOSEST, Table
from oq_nonergodic.tables.text.description import describe_residuals
from oq_nonergodic.workflows.tables.building import make_table
from oq_nonergodic.workflows.tables.planning import Planner, realization_weights
from oq_nonergodic.workflows.tables.regions import RegionModels, adjusted_regions, identity, is_null


def _variant(branch: Branch, names: list[str], options: TableOptions) -> Hashable:
    """Return what a table takes from its backbone: a published sigma, and AvgSA's definition.

    Backbones that differ in these need tables of their own.
    """
    published = branch.name if str(options.sigma).lower() == "published" else None
    if not (averages := [imt for imt in names if imts.is_average(imt)]):
        return published
    gsim = backbones.build(*backbones.embed(branch.text()))
    defined = filter(None, (averaging.average_of(gsim, imt) for imt in averages))
    return published, *((average.periods, average.correlation_name) for average in defined)


def _heaviest(branches: list[Branch]) -> str:
    """Return the backbone that a table takes for its own: the one with the largest weight."""
    branch = max(branches, key=lambda one: one.weight)
    if branch.name not in ("AvgGMPE", "AvgPoeGMPE"):
        return branch.text()
    name, arguments = backbones.parsed(branch.text())
    ((name, member),) = next(iter(arguments.values())).items()
    return gsim_text(name, {key: value for key, value in member.items() if key != "weight"})


def table_stem(model: GivenModel) -> str:
    """Return the name of a model's first table, without its suffix."""
    stem = "model" if isinstance(model, Model) else Path(model).stem.lower()
    return f"table_{re.sub(r'[^a-z0-9_-]', '_', stem)}"


def _sites(study: ErgodicJob, needs_vs30: bool) -> np.ndarray:
    job = study.oq.inputs["job_ini"]
    try:
        return job_sites(job, needs_vs30)
    except InputError:
        job_sites(job, needs_vs30=False)  # which raises at any other fault
        raise InputError(
            "The model needs each site's Vs30, which the job does not give. Add it to the site "
            "model, or give it with --param reference_vs30_value=M_PER_S."
        ) from None


def _sharing_a_table(
    study: ErgodicJob, models: Mapping[str, GivenModel], options: TableOptions
) -> list[list[Branch]]:
    """Group the branches that have the same model, and whose backbones need the same table."""
    groups: dict[Hashable, list[Branch]] = {}
    for region, model in models.items():
        for branch in study.branches[region]:
            variant = None if is_null(model) else _variant(branch, study.imts, options)
            groups.setdefault((identity(model), variant), []).append(branch)
    return list(groups.values())


class _Maker(NamedTuple):
    """The options that cannot act on one table, and the function that makes that table."""

    unused_options: Reasons
    make: Callable[[], Table]


def _maker(request: TableRequest) -> _Maker:
    if is_null(request.model):
        return _Maker(unused_by_null(request.options), partial(_null_table, request))
    planner = Planner(request)
    return _Maker(planner.unused_options(), partial(make_table, planner))


def _null_table(request: TableRequest) -> Table:
    assert request.backbone is not None
    lon, lat, _ = np.asarray(request.sites).T
    spelled = [imts.parse(imt) or imt for imt in request.imts]
    text, files = backbones.embed(request.backbone)
    table = null_table(lon, lat, spelled, text, request.options.lookup_for(len(lon)))
    return replace(table, backbone_files=files)


def _new_name(model: GivenModel, folder: Path) -> str:
    stem = table_stem(model)
    names = (f"{stem}{f'_{n}' if n > 1 else ''}.hdf5" for n in itertools.count(1))
    return next(name for name in names if not (folder / name).exists())


class TableOfModel(NamedTuple):
    """A table with its file's name, and the weight of its model among those of a region."""

    name: str
    table: Table
    weight: float


@dataclass(frozen=True)
class TablePlans:
    """The tables that a job needs, before any is built."""

    study: ErgodicJob
    models: RegionModels
    options: TableOptions
    shape: str | None

    @classmethod
    def of(
        cls, study: ErgodicJob, models: RegionModels, options: TableOptions, shape: str | None
    ) -> "TablePlans":
        return cls(study, models, options, shape)

    @property
    def realizations(self) -> int:
        """How many each table will have. The model of the site alone may take more than 100."""
        return len(realization_weights(self.options)) if adjusted_regions(self.models) else 1

    def build(self, folder: Path) -> "JobTables":
        models = {region: one.model for region, (one,) in self.models.items()}
        return JobTables.build(self.study, models, self.options, self.shape, folder)


@dataclass
class JobTables:
    """A job's tables by file name, and the number of its sites."""

    sites: int = 0
    tables: dict[str, Table] = field(default_factory=dict)
    _name_of: dict[tuple[str, str], str] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        study: ErgodicJob,
        models: Mapping[str, GivenModel],
        options: TableOptions,
        shape: str | None,
        folder: Path,
    ) -> "JobTables":
        """Write the tables of some regions' models into a folder."""
        adjusted = [region for region, model in models.items() if not is_null(model)]
        sites = _sites(study, needs_vs30=bool(adjusted))
        reach = max(map(study.reach, adjusted), default=1.0)

        def request(branches: list[Branch]) -> TableRequest:
            model, backbone = models[branches[0].region], _heaviest(branches)
            job = JobNeeds(reach, [branch.text() for branch in branches], study.attenuation_zones)
            return TableRequest(model, sites, study.imts, options, backbone, shape, job=job)

        groups = _sharing_a_table(study, models, options)
        makers = [_maker(request(branches)) for branches in groups]
        check_used(options, shape, [maker.unused_options for maker in makers])
        built = cls(len(sites))
        for branches in groups:
            name = _new_name(models[branches[0].region], folder)
            built.tables[name] = makers.pop(0).make()  # which frees its model afterwards
            write_table(built.tables[name], folder / name)
            built._name_of |= {(branch.region, branch.text()): name for branch in branches}
        return built

    @property
    def realizations(self) -> int:
        return max(table.realizations for table in self.tables.values())

    def of(self, branch: Branch) -> list[TableOfModel]:
        """Return the table that a branch reads, for each model of its region."""
        name = self._name_of[branch.region, branch.text()]
        return [TableOfModel(name, self.tables[name], 1.0)]

    def descriptions(self) -> list[str]:
        """Describe each table in a line."""
        return [f"{name}: {_description(table)}." for name, table in self.tables.items()]


def _description(table: Table) -> str:
    if table.is_null:
        return "no adjustment, and each backbone's own sigma"
    origin, point = table.origin, "closest point" if table.lookup == CLOSEST else "hypocentre"
    shape = origin.spectral_shape
    route = f", through random vibration theory on the spectrum of {shape}" if shape else ""
    instead = "" if table.takes_backbones_sigma else ", in the place of the backbones' own"
    if table.sigma.classes:
        instead += ", with its uncertainty in the realizations"
    if table.sigma.redivision:
        instead += ", with the realizations scaled to keep the model's total variance"
    residuals = "".join(f"\n  {line}" for line in describe_residuals(table))
    if residuals:
        residuals = (
            f". Each backbone's means come from the records' ln residuals against it:{residuals}"
        )
    return (
        f"{listing(table.imts)} at {counted(len(table.sites), 'site')}{route}; read at each "
        f"rupture's {point}, up to {origin.max_distance:g} km. "
        f"Sigma is {origin.sigma}{instead}, "
        f"and the site-specific term is {origin.site_term}{residuals}"
    )
