"""What a datastore tells of its job: the inputs, the settings, and the warnings of its run."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.engine.datastore import amplification, datastores
from oq_nonergodic.engine.datastore.tree_paths import TreePaths
from oq_nonergodic.engine.gsim.nesting import adjusting_in, modelled_in, ours_in
from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.engine.jobs.collapsing import advice_on_settings
from oq_nonergodic.engine.jobs.inputs import Inputs, engine_checksum
from oq_nonergodic.hazard.amplification import Convolution
from oq_nonergodic.hazard.metadata import Metadata
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.gsim_texts import on_one_line

#: The engine's codes of the sources that have point ruptures.
_POINT_CODES = [b"P", b"p", b"A", b"M"]


def inputs_by_generation(store: Any, pointer: dict[str, Any]) -> list[Inputs | None]:
    """Return the inputs of a calculation, of its parent and so on, or None where not recorded."""
    own, *inherited = (Inputs.recorded(one.hdf5) for one in datastores.lineage(store))
    if own is None and "inputs" in pointer:
        own = Inputs.of(store["oqparam"], pointer["inputs"])
    return [own, *inherited]


def _named_backbones(paths: TreePaths) -> dict[str, dict[str, dict[str, float]]]:
    """Return the weights of the backbones that branches name, by table's digest and region."""
    weights: dict[str, Any] = defaultdict(lambda: defaultdict(Counter))
    for label, tree in zip(paths.labels, paths.trees, strict=True):
        for branch in tree.gsim_lt.branches:
            region = branch.trt if len(paths.labels) == 1 else f"{branch.trt} ({label})"
            for ours in ours_in(branch.gsim):
                if ours.named:
                    by_text = weights[ours.table_file.digest][region]
                    by_text[on_one_line(ours.named.text)] += float(branch.weight["weight"])
    return {key: {name: dict(one) for name, one in weights[key].items()} for key in weights}


def _largest_magnitudes(store: Any, branches: list[Any]) -> dict[str, float]:
    """Return the largest magnitude of the sources in the regions of each table, by its digest."""
    if "source_mags" not in store:
        return {}
    by_region, regions_of = store["source_mags"], dict[str, set[str]]()
    for branch in branches:
        regions = [name for name in by_region if branch.trt in (name, "*")]
        for ours, region in itertools.product(adjusting_in(branch.gsim), regions):
            regions_of.setdefault(ours.table_file.digest, set()).add(region)
    magnitudes = {name: [float(mag) for mag in by_region[name][:]] for name in by_region}
    return {
        digest: max((mag for name in regions for mag in magnitudes[name]), default=0.0)
        for digest, regions in regions_of.items()
    }


def _warnings(
    store: Any, branches: list[Any], run_warnings: Sequence[Notice] | None
) -> list[Notice]:
    """Return the warnings in a datastore, those that its settings call for, and those of a run."""
    holder = datastores.rate_holder(store)
    modelled = list(dict.fromkeys(one.trt for one in branches if modelled_in(one.gsim)))
    has_points = (
        "source_info" in store and np.isin(store["source_info"]["code"], _POINT_CODES).any()
    )
    advice = advice_on_settings(holder["oqparam"], modelled) if has_points and modelled else ()
    warnings = [*run_notices.recorded(holder.hdf5), *advice]
    if run_warnings is None:
        return warnings
    # An error that the engine logged and survived is a warning about the result.
    heard = (Notice(one.code, one.text, notices.WARNING, one.concerns) for one in run_warnings)
    return list(dict.fromkeys([*warnings, *heard]))


def read_metadata(
    store: Any,
    paths: TreePaths,
    convolution: Convolution | None,
    pointer: dict[str, Any],
    run_warnings: Sequence[Notice] | None,
) -> Metadata:
    """Return the settings and inputs of an open datastore.

    If `run` made it, ``pointer`` holds the contents of its calculation.json, and ``run_warnings``
    may hold all that it heard while the job ran.
    """
    oq, holder = store["oqparam"], datastores.rate_holder(store)
    inputs = inputs_by_generation(store, pointer)
    generation = next(i for i, one in enumerate(datastores.lineage(store)) if one is holder)
    branches = [branch for tree in paths.trees for branch in tree.gsim_lt.branches]
    backbones = _named_backbones(paths)
    unnamed = {gsim.table_file.digest for gsim in ours_in(paths.gsims) if not gsim.named}
    return Metadata(
        datastore=Path(store.filename),
        job=oq.inputs.get("job_ini", ""),
        description=oq.description,
        engine=str(store.hdf5.attrs.get("engine_version", "")),
        checksum32=engine_checksum(store.hdf5),
        truncation_level=holder["oqparam"].truncation_level,
        investigation_time=oq.investigation_time,
        use_rates=bool(datastores.curve_holder(store)["oqparam"].use_rates),
        inputs=oldest.files if (oldest := inputs[-1]) else {},
        origins=[asdict(origin) if origin else None for origin in inputs[generation:]],
        overrides=pointer.get("overrides"),
        amplification=amplification.files_by_method(store, convolution),
        imt_weights=paths.has_imt_weights,
        backbones=backbones,
        only_named_backbones=sorted(backbones.keys() - unnamed),
        warnings=_warnings(store, branches, run_warnings),
        has_engine_warnings=run_warnings is not None,
        has_mutex_sources="src_mutex" in store,
        largest_magnitudes=_largest_magnitudes(store, branches),
    )
