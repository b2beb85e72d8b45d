"""The tables that a job needs: one for each model, which all its backbones share."""

import itertools
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.building.options import DefaultRange, TableOptions
from oq_nonergodic.building.unused import Reasons, check_used, unused_by_model, unused_by_null
from oq_nonergodic.engine.converting.study import Study
from oq_nonergodic.engine.converting.trees import Branch
from oq_nonergodic.engine.gsim import averaging
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim.nesting import gsim_text
from oq_nonergodic.engine.jobs.sites import job_sites
from oq_nonergodic.errors import InputError, counted, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.fitted.storage import model_path, read_model
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.residuals.corrections import Served
from oq_nonergodic.tables.description import describe_residuals
from oq_nonergodic.tables.null import NULL, null_table
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import CLOSEST, Table
from oq_nonergodic.workflows.backbones import ergodic_spectrum
from oq_nonergodic.workflows.tables import make_table, route_of

ModelName = PathLike | Model
#: All the magnitudes of a shallow earthquake that the engine computes.
_MAGNITUDES = (2.5, 9.5)
_BORROWED_SHAPE, _FARTHEST = "BA18", 1000.0


def is_null(model: ModelName) -> bool:
    return isinstance(model, str) and model.lower() == NULL


def model_files(models: ModelName | Mapping[str, ModelName]) -> list[Path]:
    """Return the files of one model or several."""
    each = models.values() if isinstance(models, Mapping) else [models]
    return [Path(model_path(one)) for one in each if not (isinstance(one, Model) or is_null(one))]


def _identity(model: ModelName) -> Hashable:
    if is_null(model):
        return NULL
    return id(model) if isinstance(model, Model) else Path(model_path(model)).resolve()


def _variant(branch: Branch, names: list[str], options: TableOptions) -> Hashable:
    """Return what a table takes from a backbone: a published sigma, and how AvgSA is defined."""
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


def table_stem(model: ModelName) -> str:
    """Return the name of a model's first table, without its suffix."""
    stem = "model" if isinstance(model, Model) else Path(model).stem.lower()
    return f"table_{re.sub(r'[^a-z0-9_-]', '_', stem)}"


def _loaded(model: ModelName) -> Model:
    return model if isinstance(model, Model) else read_model(model)


def _unused(
    given: ModelName, study: Study, branches: list[Branch], options: TableOptions, shape: str | None
) -> Reasons:
    """Return the options that cannot act on the table of some branches."""
    if is_null(given):
        return unused_by_null(options)
    model = _loaded(given)
    route = route_of(model, study.imts, _heaviest(branches), shape)
    return {**unused_by_model(model, route, options), "max_distance": "the job sets the distance"}


def _lacks_spectrum(model: Model, names: list[str]) -> bool:
    """Tell whether response spectra must come from Fourier terms whose backbone is not a GSIM."""
    if any(imts.family(imt) != "EAS" for imt in model.fits) or "EAS" in map(imts.family, names):
        return False
    try:
        ergodic_spectrum(model.backbone)
    except InputError:
        return True
    return False


def _sites(study: Study, needs_vs30: bool) -> np.ndarray:
    job = study.oq.inputs["job_ini"]
    try:
        return job_sites(job, needs_vs30)
    except InputError:
        job_sites(job, needs_vs30=False)  # which raises at any other fault
        raise InputError(
            "The model needs each site's Vs30, which the job does not give. Add it to the site "
            "model, or give it with --param reference_vs30_value=M_PER_S."
        ) from None


@dataclass
class JobTables:
    """A job's tables by file name, and the number of its sites."""

    sites: int = 0
    tables: dict[str, Table] = field(default_factory=dict)
    _name_of: dict[tuple[str, str], str] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        study: Study,
        models: Mapping[str, ModelName],
        options: TableOptions,
        shape: str | None,
        folder: Path,
    ) -> "JobTables":
        """Write the tables of some regions' models into a folder."""
        sites = _sites(study, needs_vs30=not all(map(is_null, models.values())))
        served: dict[Hashable, list[Branch]] = {}
        for region, model in models.items():
            for branch in study.branches[region]:
                variant = None if is_null(model) else _variant(branch, study.imts, options)
                served.setdefault((_identity(model), variant), []).append(branch)
        unused = [
            _unused(models[branches[0].region], study, branches, options, shape)
            for branches in served.values()
        ]
        check_used(options, shape, unused)
        built = cls(len(sites))
        options = built._for_job(study, models, options)
        for branches in served.values():
            model = models[branches[0].region]
            name = built._new_name(model, folder)
            table = built._table(model, sites, study, branches, options, shape)
            write_table(table, folder / name)
            built.tables[name] = table
            built._name_of |= {(branch.region, branch.text()): name for branch in branches}
        return built

    @property
    def realizations(self) -> int:
        return max(table.realizations for table in self.tables.values())

    def of(self, branch: Branch) -> tuple[str, Table]:
        """Return the name of a branch's table, and that table."""
        name = self._name_of[branch.region, branch.text()]
        return name, self.tables[name]

    def _for_job(
        self, study: Study, models: Mapping[str, ModelName], options: TableOptions
    ) -> TableOptions:
        """Fill in the options that the job settles."""
        real = [region for region, model in models.items() if not is_null(model)]
        reach = max(map(study.reach, real), default=1.0)
        if reach > _FARTHEST:
            raise InputError(
                f"The job's maximum_distance is {reach:g} km, and a table reaches {_FARTHEST:g}. "
                "Lower it in the job, or with --param maximum_distance=KM."
            )
        is_default = isinstance(options.magnitude_range, DefaultRange)
        return replace(
            options,
            max_distance=max(reach, 1.0),
            magnitude_range=_MAGNITUDES if is_default else options.magnitude_range,
        )

    def _new_name(self, model: ModelName, folder: Path) -> str:
        stem = table_stem(model)
        names = (f"{stem}{f'_{n}' if n > 1 else ''}.hdf5" for n in itertools.count(1))
        return next(name for name in names if not (folder / name).exists())

    def _table(
        self,
        model: ModelName,
        sites: np.ndarray,
        study: Study,
        branches: list[Branch],
        options: TableOptions,
        shape: str | None,
    ) -> Table:
        names, backbone = study.imts, _heaviest(branches)
        if is_null(model):
            spelled = [imts.parse(imt) or imt for imt in names]
            text, files = backbones.embed(backbone)
            table = null_table(sites[:, 0], sites[:, 1], spelled, text, options.lookup or CLOSEST)
            return replace(table, backbone_files=files)
        if shape is None and _lacks_spectrum(_loaded(model), names):
            shape = _BORROWED_SHAPE
        served = Served([branch.text() for branch in branches], study.attenuation_zones)
        return make_table(model, sites, names, options, backbone, shape, served=served)

    def descriptions(self) -> list[str]:
        """Describe each table in a line."""
        return [f"{name}: {_description(table)}." for name, table in self.tables.items()]


def _description(table: Table) -> str:
    if table.is_null:
        return "no adjustment, and each backbone's own sigma"
    about, point = table.about, "closest point" if table.lookup == CLOSEST else "hypocentre"
    shape = about.get("spectral_shape")
    route = f", through random vibration theory on the spectrum of {shape}" if shape else ""
    instead = "" if table.takes_backbones_sigma else ", in the place of the backbones' own"
    reworked = "".join(f"\n  {line}" for line in describe_residuals(table))
    if reworked:
        reworked = (
            f". Each backbone's means come from the records' ln residuals against it:{reworked}"
        )
    return (
        f"{listing(table.imts)} at {counted(len(table.sites), 'site')}{route}; read at each "
        f"rupture's {point}, up to {about['max_distance']:g} km. "
        f"Sigma is {about['sigma']}{instead}, "
        f"and the site-specific term is {about['site_term']}{reworked}"
    )
