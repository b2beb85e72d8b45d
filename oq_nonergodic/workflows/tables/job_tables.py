"""The tables that a job needs: as a rule one for each model, which all its backbones read."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from oq_nonergodic import imts, notices
from oq_nonergodic.building.given_sigma.reading import read_sigma_file
from oq_nonergodic.building.request.options import TableOptions
from oq_nonergodic.building.request.table_request import GivenModel, JobNeeds, TableRequest
from oq_nonergodic.building.site_terms.reading import is_engine_amplification
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.converting.regions import shallow_crustal
from oq_nonergodic.engine.converting.trees import ANY_REGION, Branch
from oq_nonergodic.engine.gsim import averaging, soil
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.nesting import gsim_text
from oq_nonergodic.engine.jobs.sites import amplification_codes, job_sites
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.tables.alternatives import MODEL, Node
from oq_nonergodic.tables.origin import NULL
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import CLOSEST, Table
from oq_nonergodic.tables.text.description import describe_residuals
from oq_nonergodic.workflows.tables.calibrating import Readers, calibrated
from oq_nonergodic.workflows.tables.classes import class_for_region, describe_class
from oq_nonergodic.workflows.tables.drafting import Drafts
from oq_nonergodic.workflows.tables.regions import (
    RegionModels,
    Weighted,
    adjusted_regions,
    fitted_regions,
    identity,
    is_null,
    is_site,
)

#: The GSIMs whose members' probabilities the engine averages.
_AVERAGING = {"AvgGMPE", "AvgPoeGMPE"}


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
    if branch.name not in _AVERAGING:
        return branch.text()
    name, arguments = backbones.parsed(branch.text())
    ((name, member),) = next(iter(arguments.values())).items()
    return gsim_text(name, {key: value for key, value in member.items() if key != "weight"})


def table_stem(model: GivenModel) -> str:
    """Return the name of a model's first table, without its suffix."""
    stem = "model" if isinstance(model, Model) else Path(model).stem.lower()
    return f"table_{re.sub(r'[^a-z0-9_-]', '_', stem)}"


def _sites(study: ErgodicJob, models: RegionModels) -> np.ndarray:
    """Return the job's sites. Only a fitted model insists on their Vs30."""
    job = study.oq.inputs["job_ini"]
    try:
        return job_sites(job, needs_vs30=bool(adjusted_regions(models)))
    except InputError:
        without_vs30 = job_sites(job, needs_vs30=False)  # which raises at any other fault
    if fitted_regions(models):
        raise InputError(
            "The model needs each site's Vs30, which the job does not give. Add it to the site "
            "model, or give it with --param reference_vs30_value=M_PER_S."
        )
    return without_vs30


class _Group(NamedTuple):
    """The branches that read one table, and its model among those of their regions."""

    branches: list[Branch]
    model: Weighted
    own_model: tuple[Node, int]
    tectonic_class: str

    @property
    def regions(self) -> list[str]:
        return list(dict.fromkeys(branch.region for branch in self.branches))


def _models_node(models: Sequence[Weighted]) -> Node:
    """Return a region's models as a node, in which each is named for its table."""
    if len(models) == 1:
        return Node.without_choice(MODEL)
    stems = [table_stem(one.model).removeprefix("table_") for one in models]
    names = (f"{stem} {i + 1}" if stems.count(stem) > 1 else stem for i, stem in enumerate(stems))
    return Node(MODEL, tuple(names), tuple(one.weight for one in models))


def _sharing_a_table(
    study: ErgodicJob, models: RegionModels, options: TableOptions, sigma_of: Mapping[str, Hashable]
) -> list[_Group]:
    """Group the branches that have the same model and sigma, and whose backbones need one table."""
    groups: dict[Hashable, _Group] = {}
    for region, own in models.items():
        own = tuple(sorted(own, key=lambda one: table_stem(one.model)))  # one node in any order
        node = _models_node(own)
        classes = [class_for_region(study, region, one.model) for one in own]
        for branch, (position, one) in itertools.product(study.branches[region], enumerate(own)):
            variant = None
            if not is_null(one.model):
                variant = _variant(branch, study.imts, options), sigma_of[region]
            key = identity(one.model), variant, node, classes[position]
            group = _Group([], one, (node, position), classes[position])
            groups.setdefault(key, group).branches.append(branch)
    return list(groups.values())


def _sigma_by_region(
    study: ErgodicJob, models: RegionModels, options: TableOptions, not_crustal: Sequence[str]
) -> dict[str, Hashable]:
    """Return what tells the regions' sigmas apart, having checked the user's against the job."""
    fitted, adjusted = fitted_regions(models), adjusted_regions(models)
    file = read_sigma_file(options.sigma_file) if options.sigma_file and adjusted else None
    if file and file.regions:
        if ANY_REGION not in study.branches:
            file.check_regions([*study.branches, *study.idle])
        if own := [name for name in fitted if name != ANY_REGION and not file.covers(name)]:
            text = f"{options.sigma_file} has no rows for {listing(own)}, which takes its model's."
            notices.warn("sigma-not-given", text)
        if left := [name for name in study.branches if name not in adjusted and file.covers(name)]:
            notices.warn(
                "sigma-not-applied",
                f"The sigma in {options.sigma_file} does not apply in {listing(left)}, which is "
                f'left ergodic. To use it there, add --model "{left[0]}=site".',
            )
        return {region: region for region in models}
    if options.sigma is None or options.has_published_sigma:
        return {name: name not in fitted and name in not_crustal for name in models}
    site_only = [region for region in adjusted if region not in fitted]
    if fitted and site_only and not options.has_single_station_sigma:
        notices.warn(
            "sigma-in-every-region",
            f"Your sigma also applies in {listing(site_only)}, which has no source or path terms. "
            "There it must be a single-station sigma, and one that suits only the fitted model "
            "is too low. To give each region its own, use --sigma FILE with a column region.",
        )
    return dict.fromkeys(models)


def _not_crustal(study: ErgodicJob, models: RegionModels, options: TableOptions) -> list[str]:
    """Return the regions that Al Atik's sigma was not made for, if any table may take it."""
    has_site_only = any(is_site(one.model) for own in models.values() for one in own)
    if not (has_site_only or options.has_single_station_sigma):
        return []
    crustal = shallow_crustal(study)
    return [region for region in study.branches if region not in crustal]


def _check_nonlinear_terms(study: ErgodicJob, name: str) -> None:
    soil.check_mode(study.oq, name)
    branches = itertools.chain(*study.branches.values())
    if averaged := {branch.name for branch in branches} & _AVERAGING:
        raise InputError(
            f"The site terms of {name} depend on the level of shaking, and so cannot go with "
            f"{listing(sorted(averaged))}, whose members the engine evaluates rupture by rupture. "
            "List those members as branches of the logic tree, with their weights."
        )


def _amplification_codes(study: ErgodicJob, options: TableOptions) -> list[str] | None:
    if not (options.site_terms and is_engine_amplification(options.site_terms)):
        return None
    return amplification_codes(study.oq.inputs["job_ini"])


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
    """The tables that a job needs, before any is built. ``sites`` is the number of its sites."""

    study: ErgodicJob
    groups: list[_Group]
    drafts: Drafts
    sites: int

    @classmethod
    def of(
        cls, study: ErgodicJob, models: RegionModels, options: TableOptions, shape: str | None
    ) -> "TablePlans":
        """Plan the tables of some regions' models, and refuse the options that act on none."""
        sites, not_crustal = _sites(study, models), _not_crustal(study, models, options)
        sigma_of = _sigma_by_region(study, models, options, not_crustal)
        groups = _sharing_a_table(study, models, options, sigma_of)
        distinct = {identity(group.model.model) for group in groups} - {NULL}
        common = JobNeeds(
            max(map(study.reach, fitted_regions(models)), default=1.0),
            (),
            study.attenuation_zones,
            levels={imt: list(levels) for imt, levels in study.oq.imtls.items()},
            amplification_codes=_amplification_codes(study, options),
            shares_site_terms=options.has_own_site_terms and len(distinct) > 1,
            gives_curves=study.gives_curves,
            check_nonlinear_terms=partial(_check_nonlinear_terms, study),
        )

        def request(group: _Group) -> TableRequest:
            job = replace(
                common,
                backbones=[branch.text() for branch in group.branches],
                regions=group.regions,
                tectonic_class=group.tectonic_class,
                not_crustal=[region for region in group.regions if region in not_crustal],
            )
            backbone = _heaviest(group.branches)
            return TableRequest(
                group.model.model, sites, study.imts, options, backbone, shape, job=job
            )

        drafts = Drafts.of(list(map(request, groups)), [group.own_model for group in groups])
        return cls(study, groups, drafts, len(sites))

    @property
    def realizations(self) -> int:
        """How many each table will have. Without a fitted model, that may be more than asked."""
        return self.drafts.realizations

    def draw(self) -> Readers:
        """Build the tables, as yet without regard to the job's hazard."""
        branches = (group.branches for group in self.groups)
        return list(zip(self.drafts.finish(), branches, strict=True))

    def build(self, folder: Path, is_marginal: bool) -> "JobTables":
        """Build the tables, and write them into a folder."""
        return JobTables.build(self, folder, is_marginal)


@dataclass
class JobTables:
    """A job's tables by file name, the number of its sites, and the rms of any calibration."""

    sites: int = 0
    shift: float | None = None
    tables: dict[str, Table] = field(default_factory=dict)
    _read_by: dict[tuple[str, str], dict[str, TableOfModel]] = field(default_factory=dict)

    @classmethod
    def build(cls, plans: TablePlans, folder: Path, is_marginal: bool) -> "JobTables":
        """Write the planned tables into a folder. Marginal branches need no calibration."""
        drawn, built = plans.draw(), cls(plans.sites)
        tables = [table for table, _ in drawn]
        if not is_marginal:
            tables, built.shift = calibrated(plans.study, drawn)
        for group, table in zip(plans.groups, tables, strict=True):
            name = _new_name(group.model.model, folder)
            write_table(built.tables.setdefault(name, table), folder / name)
            for branch in group.branches:
                own = built._read_by.setdefault((branch.region, branch.text()), {})
                own[name] = TableOfModel(name, table, group.model.weight)
        return built

    def of(self, branch: Branch) -> list[TableOfModel]:
        """Return the table that a branch reads, for each model of its region."""
        return list(self._read_by[branch.region, branch.text()].values())

    def descriptions(self) -> list[str]:
        """Describe each table in a line."""
        lines = [f"{name}: {_description(table)}." for name, table in self.tables.items()]
        if self.shift is not None:
            lines.append(
                "The realizations are calibrated on this job's hazard, by constants of "
                f"{self.shift:.2f} ln units in rms."
            )
        return lines


def _alternatives(table: Table) -> str:
    """Say what the realizations carry beside their draws, in sentences that follow another."""
    nodes = table.alternatives.nodes if table.alternatives else ()
    sentences = [f"Branches of {node.kind}: {node.describe()}" for node in nodes]
    if table.is_nonlinear:
        sentences.append("The terms depend on the level of shaking, and the curves are on soil")
    return "".join(f". {sentence}" for sentence in sentences)


def _description(table: Table) -> str:
    if table.is_null:
        return "no adjustment, and each backbone's own sigma"
    if table.is_site_only:
        return (
            f"{listing(table.imts)} at {counted(len(table.sites), 'site')}, with a site term alone "
            f"and no recordings. Sigma is {table.origin.sigma}, and the site term is "
            f"{table.origin.site_term}{_alternatives(table)}"
        )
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
        f"{listing(table.imts)} at {counted(len(table.sites), 'site')}{route}"
        f"{describe_class(table)}; read at each rupture's {point}, "
        f"up to {origin.max_distance:g} km. "
        f"Sigma is {origin.sigma}{instead}, "
        f"and the site-specific term is {origin.site_term}{_alternatives(table)}{residuals}"
    )
