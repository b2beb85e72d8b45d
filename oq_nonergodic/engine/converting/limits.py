"""The limits that a converted job would pass, checked before any table is built."""

import copy
import os
from collections import Counter
from collections.abc import Mapping
from contextlib import closing

from oq_nonergodic.engine import fast, replacing
from oq_nonergodic.engine.converting.ergodic_job import ErgodicJob
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.engine.numbering import check_branch_count
from oq_nonergodic.engine.simulations import limits as simulations
from oq_nonergodic.engine.trees.writing import MAX_BRANCHES
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.places import scratch_folder

#: The engine refuses more.
_MOST_SAMPLES = 2**16 - 1


def _source_sets(study: ErgodicJob, samples: int) -> Counter[str]:
    """Count each region's sets of sources. The engine numbers the branches anew for each set.

    Two sources are in one set if the same logic-tree paths of the source model have them.
    """
    from openquake.commonlib import readinput
    from openquake.commonlib.datastore import DataStore

    oq = copy.deepcopy(study.oq)
    oq.number_of_logic_tree_samples, oq.oversampling = samples, "tolerate"
    with (
        scratch_folder() as scratch,
        closing(DataStore(f"{scratch}/calc_1.hdf5")) as store,
        replacing.entries(os.environ, OQ_DISTRIBUTE="no"),
        engine_errors(oq.inputs["job_ini"]),
    ):
        groups = readinput.get_composite_source_model(oq, store).src_groups
    distinct = {(group.trt, tuple(group.sources[0].trt_smrs)) for group in groups if group.sources}
    return Counter(region for region, _ in distinct)


def _check_branches(
    study: ErgodicJob, realizations: Mapping[str, int], samples: int, sites: int
) -> None:
    branches = {
        region: study.backbones(region) * realizations.get(region, 1) for region in study.branches
    }
    least = sum(branches.values())
    check_branch_count(least)
    most = fast.most_branches(study.oq, sites)
    if study.gives_curves and least * study.source_paths > most:  # worth reading all the sources
        sets = _source_sets(study, samples)
        check_branch_count(sum(count * sets[region] for region, count in branches.items()), most)


def _check_simulated_paths(study: ErgodicJob, realizations: int) -> None:
    remedies = [
        "add --marginal, with which each event draws one realization"
        if realizations > 1
        else "use fewer branches",
        "sample the tree with --param number_of_logic_tree_samples=N",
    ]
    if (most := simulations.MOST_PATHS // study.paths) > 1:
        remedies.append(f"use --realizations {most} or fewer")
    simulations.check_paths(study.paths * realizations, f"Either {', or '.join(remedies)}.")


def check_written_branches(study: ErgodicJob, models: Mapping[str, int]) -> None:
    """Refuse more pairs of a backbone and a model than a tree's file can list for a region."""
    for region, count in models.items():
        if (backbones := study.backbones(region)) * count > MAX_BRANCHES:
            raise InputError(
                f"In {region}, {backbones} backbones and {count} models need {backbones * count} "
                f"branches, and the engine takes {MAX_BRANCHES} in a set. Convert the job once for "
                "each model, and combine the results with `oq-nonergodic report --weights`."
            )


def check_limits(
    study: ErgodicJob, realizations: Mapping[str, int], samples: int, sites: int
) -> None:
    """Refuse a job that the engine could not compute with so many realizations, by region.

    ``samples`` is the number of paths that it will sample, or 0.
    """
    most = max(realizations.values())
    if samples > _MOST_SAMPLES:
        raise InputError(
            f"The job would need {samples:,} logic-tree samples for {most:,} realizations, and the "
            f"engine takes {_MOST_SAMPLES:,}. Use fewer --realizations, or --marginal."
        )
    if not study.gives_curves and not samples:
        _check_simulated_paths(study, most)
    if most > 1:
        _check_branches(study, realizations, samples, sites)
