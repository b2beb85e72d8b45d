"""What `convert` needs to know of a job."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from oq_nonergodic.engine.converting import ini
from oq_nonergodic.engine.converting.mirror import files_of
from oq_nonergodic.engine.converting.trees import ANY_REGION, Branch, branches_of
from oq_nonergodic.engine.gsim.nesting import names_a_table
from oq_nonergodic.engine.jobs.inputs import has_sources, motions_from_files
from oq_nonergodic.engine.jobs.parameters import engine_errors, read_parameters
from oq_nonergodic.engine.patches.settings import check_settings
from oq_nonergodic.engine.simulations import limits as simulations
from oq_nonergodic.engine.starting.compatibility import check_engine
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import read_text
from oq_nonergodic.notices import Notice

_NEVER_CONDITIONED_ON = ("MMI", "PGV")


@dataclass(frozen=True)
class ErgodicJob:
    """An ergodic job that is to be converted.

    ``oq`` holds the engine's parameters, and ``settings`` job.ini as written. ``branches`` has the
    ground-motion branches of each tectonic region with sources: with ``gsim =``, that one GSIM.
    ``idle`` lists the tree's regions without sources. ``source_paths`` counts the logic-tree paths
    of the source models. ``station_imts`` are the IMTs that only the job's station data have.
    ``model_branches`` counts a region's several models where each adds paths, as marginal ones do.
    """

    oq: Any
    branches: dict[str, list[Branch]]
    idle: list[str]
    source_paths: int
    settings: dict[str, str]
    station_imts: list[str]
    model_branches: Mapping[str, int] = field(default_factory=dict)

    @property
    def gives_curves(self) -> bool:
        """Whether it integrates hazard curves, instead of simulating ground motions."""
        return self.oq.calculation_mode.startswith(("classical", "disaggregation", "preclassical"))

    @property
    def samples(self) -> int:
        """The number of sampled paths. Without a tree of source models, the engine samples none."""
        has_tree = "source_model_logic_tree" in self.oq.inputs
        return self.oq.number_of_logic_tree_samples if has_tree else 0

    @property
    def tree(self) -> str | None:
        """The ground-motion logic tree's file, unless the job has ``gsim =``."""
        return self.oq.inputs.get("gsim_logic_tree")

    @property
    def amplification(self) -> Path | None:
        """The file of the engine's amplification functions, if the job has one."""
        return Path(self.oq.inputs["amplification"]) if "amplification" in self.oq.inputs else None

    @property
    def soil_levels(self) -> dict[str, list[float]]:
        """The levels of the amplified curves by IMT, if the job has ``soil_intensities``."""
        levels = self.oq.soil_intensities
        return {} if levels is None else {imt: [*map(float, levels)] for imt in self.oq.imtls}

    def at_soil_levels(self) -> "ErgodicJob":
        """Return the job with those as its own levels."""
        oq = copy.copy(self.oq)
        oq.hazard_imtls = self.soil_levels or oq.hazard_imtls
        return replace(self, oq=oq)

    @property
    def has_one_gsim(self) -> bool:
        """Whether the converted job can do with ``gsim =``. Curves in several regions cannot."""
        return not self.tree and (len(self.branches) == 1 or not self.gives_curves)

    @property
    def imts(self) -> list[str]:
        """The IMTs at which the engine will evaluate the GSIMs."""
        return [*self.oq.imtls, *self.station_imts]

    def backbones(self, region: str) -> int:
        """Count a region's branches, without those of the site labels."""
        return sum(not branch.label for branch in self.branches[region])

    @property
    def paths(self) -> int:
        """The number of paths through both trees, before any has several realizations."""
        backbones = math.prod(map(self.backbones, self.branches))
        return self.source_paths * backbones * math.prod(self.model_branches.values())

    @property
    def has_imt_weights(self) -> bool:
        return any(branch.has_imt_weights for one in self.branches.values() for branch in one)

    def attenuation_zones(self) -> pd.DataFrame | None:
        """Return the site model's ``lon`` and ``lat``, with any ``region`` or ``backarc``."""
        from openquake.commonlib import readinput

        if "site_model" not in self.oq.inputs:
            return None
        points = readinput.get_site_model(copy.deepcopy(self.oq))
        zones = [name for name in ("region", "backarc") if name in points.dtype.names]
        return pd.DataFrame(points[["lon", "lat", *zones]]) if zones else None

    def reach(self, region: str) -> float:
        """Return the largest maximum_distance of a region, in km."""
        return float(self.oq.maximum_distance(ANY_REGION if self.has_one_gsim else region).y.max())


def _parameters(job: Path) -> Any:
    """Return a job's validated parameters. Refuse it if it reads a file outside its folder."""
    from openquake.commonlib import readinput

    oq = readinput.get_oqparam(read_parameters(job, {"exports": ""}))
    if outside := [path for path in files_of(oq) if not path.is_relative_to(job.parent)]:
        raise InputError(
            f"The job reaches {listing(outside)} by a path that would not work from a copy. Name "
            "each file by the shortest relative path."
        )
    return oq


def _station_imts(oq: Any) -> list[str]:
    """Return the IMTs, beyond the job's own, on which the engine will condition its fields."""
    from openquake.hazardlib import valid

    if not simulations.is_conditioned(oq):
        return []
    columns = pd.read_csv(oq.inputs["station_data"], nrows=0).columns
    names = (name.removesuffix("_VALUE") for name in columns if name.endswith("_VALUE"))
    observed = dict.fromkeys(map(valid.intensity_measure_type, names))
    return [imt for imt in observed if imt not in (*oq.imtls, *_NEVER_CONDITIONED_ON)]


def read_ergodic_job(job: Path) -> ErgodicJob:
    """Read a job that lies in one folder."""
    from openquake.commonlib import readinput

    with engine_errors(job):
        oq = _parameters(job)
        check_settings(oq)  # before any table is built
        branches, regions, source_paths = branches_of(oq), set(), 1
        if oq.risk_files:
            readinput.get_crmodel(oq)  # which gives the job its IMTs
        station_imts = _station_imts(oq)
        if has_sources(oq):
            sources = readinput.get_source_model_lt(oq)
            regions, source_paths = set(sources.tectonic_region_types), int(sources.num_paths)
    if any(names_a_table(branch.text()) for branch in branches):
        raise InputError(f"{job} is non-ergodic already. Convert the job that it came from.")
    if source := motions_from_files(oq):
        raise InputError(f"{job} takes its hazard from {source}, so there is nothing to convert.")
    if not oq.imtls or any(branch.name == "FromFile" for branch in branches):
        raise InputError(f"{job} computes no ground motions, so there is nothing to convert.")
    if "gsim_logic_tree" not in oq.inputs:
        branches = [replace(branches[0], region=name) for name in sorted(regions) or [ANY_REGION]]
    by_region: dict[str, list[Branch]] = {}
    for branch in branches:
        by_region.setdefault(branch.region, []).append(branch)
    idle = [name for name in by_region if regions and name not in {*regions, ANY_REGION}]
    used = {name: found for name, found in by_region.items() if name not in idle}
    return ErgodicJob(oq, used, idle, source_paths, ini.settings_in(read_text(job)), station_imts)


def check_runnable(job: Path) -> list[Notice]:
    """Have the engine read a job's settings and trees as a run will, and return the warnings."""
    from openquake.commonlib import readinput

    from oq_nonergodic.engine.trees.backbone_notices import tree_warnings

    with engine_errors(job):
        oq = _parameters(job)
        check_engine(oq)  # its notices are for the run, which may have another engine
        tree = readinput.get_full_lt(oq).gsim_lt if has_sources(oq) else readinput.get_gsim_lt(oq)
    of_simulation = simulations.notices_of(oq, tree) if simulations.is_simulation(oq) else ()
    return [*tree_warnings(tree), *of_simulation]
