"""Reading the sources of a few typical paths through a job's tree of source models."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oq_nonergodic.engine.converting.mirror import source_model_files
from oq_nonergodic.hazard.calibration.importance import thinned

_MOST_MODELS = 4


class Sources(NamedTuple):
    """Each region's sources with their weights, and the sections of multi-fault ones by name."""

    by_region: dict[str, list[tuple[Any, float]]]
    sections: dict[str, Any]


def _converter(oq: Any) -> Any:
    from openquake.hazardlib.sourceconverter import SourceConverter

    return SourceConverter(
        oq.investigation_time,
        oq.rupture_mesh_spacing,
        oq.complex_fault_mesh_spacing,
        oq.width_of_mfd_bin,
        oq.area_source_discretization,
        oq.minimum_magnitude,
        oq.source_id,
        discard_trts=[name.strip() for name in oq.discard_trts.split(",")],
        floating_x_step=oq.floating_x_step,
        floating_y_step=oq.floating_y_step,
        infer_occur_rates=oq.infer_occur_rates,
    )


def _typical_paths(tree: Any) -> Iterator[tuple[list[str], list[tuple[Any, Any]], float]]:
    """Yield a few source models' files, changes and weights. Each later set takes its heaviest."""
    models = tree.root_branchset.branches
    chosen, stands_for = thinned(np.array([float(one.weight) for one in models]), _MOST_MODELS)
    for position, factor in zip(chosen, stands_for, strict=True):
        branch = models[position]
        files, changes, weight = branch.value.split(), [], float(branch.weight) * factor
        while not branch.is_leaf():
            branch_set = branch.bset
            branch = max(branch_set.branches, key=lambda one: one.weight)
            if branch_set.uncertainty_type == "extendModel":
                files += branch.value.split()
            else:
                changes.append((branch_set, branch.value))
        yield [str(Path(tree.basepath, name)) for name in files], changes, weight


def typical_sources(oq: Any) -> Sources:
    """Read them. The cost does not grow with the number of paths."""
    from openquake.commonlib import readinput
    from openquake.hazardlib import nrml
    from openquake.hazardlib.lt import apply_uncertainties

    @cache
    def read(path: str) -> Any:
        return next(nrml.read_source_models([path], _converter(oq)))

    if "source_model_logic_tree" in oq.inputs:
        paths = list(_typical_paths(readinput.get_source_model_lt(oq)))
    else:
        paths = [([str(path) for path in source_model_files(oq)], [], 1.0)]
    found = Sources({}, {})
    for files, changes, weight in paths:
        for model in map(read, files):
            found.sections.update(getattr(model, "sections", {}))
            for group in model.src_groups:
                found.by_region.setdefault(group.trt, []).extend(
                    (source, weight * getattr(source, "mutex_weight", 1))
                    for source in apply_uncertainties(changes, group)
                )
    return found
