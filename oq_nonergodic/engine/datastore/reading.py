"""Reading a finished classical calculation, from its datastore or from a results folder."""

from collections import Counter, defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import imts as names
from oq_nonergodic.engine.datastore import amplification, datastores, folder, limits
from oq_nonergodic.engine.datastore.agreement import check_against_engine
from oq_nonergodic.engine.datastore.locating import locate
from oq_nonergodic.engine.datastore.tree_paths import (
    TreePaths,
    read_paths,
    site_labels,
    weight_names,
)
from oq_nonergodic.engine.fast import ERGODIC_RATES
from oq_nonergodic.engine.gsim.nesting import is_ours, ours_in
from oq_nonergodic.engine.jobs.inputs import Inputs
from oq_nonergodic.engine.trees.numbering import check_numbering
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.hazard.result import Hazard, SitePaths, combine
from oq_nonergodic.io.files import PathLike
from oq_nonergodic.tables.gsim_texts import on_one_line

_MISWEIGHTED = (
    "The engine's exported statistics differ from this report's. Where one branch set has weights "
    "for an IMT and another has none, the engine gives each branch of the other a weight of 1. "
    "This report gives them their default weights. List the IMT on every branch, and the two agree."
)


def _sites(store: Any) -> pd.DataFrame:
    array = store["sitecol"].complete.array
    check_numbering(array, store.filename)
    columns = {name: array[name] for name in array.dtype.names if array[name].ndim == 1}
    labels = columns.pop("custom_site_id", None)
    named = [label.decode(errors="replace") for label in labels] if labels is not None else None
    sites = pd.DataFrame(columns).assign(site=named or [f"site {i}" for i in range(len(array))])
    if "vs30" in sites:  # override_vs30 names sites by soil class, which two Vs30 can share
        alike = sites["site"].duplicated(keep=False)
        sites.loc[alike, "site"] += [f" ({vs30:g} m/s)" for vs30 in sites["vs30"][alike]]
    return sites


def _parent_note(store: Any, own: Inputs | None, oldest: Inputs | None) -> str:
    """Say what a child takes from its parent."""
    taken = "sites, sources and logic trees" if datastores.rate_holder(store) is store else "rates"
    note = f"This calculation takes its {taken} from {Path(store.parent.filename).name}."
    if own and oldest:
        unused = [name for name in own.differences(oldest) if name in own.files]
        if unused:
            note += f" Its own {listing(unused)} differ from that one's, and were not used."
    return note


def _describe(store: Any, pointer: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return what is known of a calculation, and notes on what a child takes from its parent.

    ``origins`` holds the `Inputs` of each calculation that shaped the rates, or None for one
    that did not record them.
    """
    oq, holder, lineage = store["oqparam"], datastores.rate_holder(store), datastores.lineage(store)
    own = Inputs.recorded(store.hdf5)
    if own is None and "inputs" in pointer:
        own = Inputs.of(oq, pointer["inputs"])
    recorded = [own, *(Inputs.recorded(ancestor.hdf5) for ancestor in lineage[1:])]
    generation = next(i for i, calculation in enumerate(lineage) if calculation is holder)
    origins, oldest = recorded[generation:], recorded[-1]
    about = {
        "datastore": Path(store.filename),
        "job": oq.inputs.get("job_ini", ""),
        "description": oq.description,
        "engine": str(store.hdf5.attrs.get("engine_version", "")),
        "checksum32": str(store.hdf5.attrs.get("checksum32", "")),
        "truncation_level": holder["oqparam"].truncation_level,
        "investigation_time": oq.investigation_time,
        "use_rates": bool(datastores.curve_holder(store)["oqparam"].use_rates),
        "inputs": oldest.files if oldest else {},
        "origins": [asdict(origin) if origin else None for origin in origins],
        "overrides": pointer.get("overrides"),
        "weight": 1.0,
    }
    return about, [_parent_note(store, own, oldest)] if len(lineage) > 1 else []


def _branches(
    paths: TreePaths, gsims: list[Any], tables: tuple[Any, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each path's table and realization in its first region with one, for one label.

    The third array says which tables each column reads, with axes (column, table).
    """
    table, realization = np.full((2, len(paths.default_weights)), -1)
    reads = np.zeros((len(gsims), len(tables)), dtype=bool)
    for column in reversed(range(len(gsims))):
        if ours := ours_in(gsims[column]):
            numbered = len(ours) == 1 and isinstance(ours[0].realization, int)
            table[paths.taken[column]] = tables.index(ours[0].shared)
            realization[paths.taken[column]] = ours[0].realization if numbered else -1
            reads[column, [tables.index(one.shared) for one in ours]] = True
    return table, realization, reads


def _group_weights(paths: TreePaths, reads: np.ndarray) -> np.ndarray:
    """Return the weight with which sources read tables, with axes (label, group, table, IMT).

    ``reads`` has axes (label, column, table).
    """
    by_column = reads[..., None] * paths.column_weights[:, :, None]
    sets = range(paths.group_set.max() + 1)
    by_set = [by_column[:, paths.column_set == number].sum(axis=1) for number in sets]
    return np.stack(by_set, axis=1)[:, paths.group_set]


def _group_backbones(
    paths: TreePaths, label_of_site: np.ndarray
) -> dict[tuple[int, int, str], Any]:
    """Return the backbone that has the most weight, by site, source group and table's digest."""
    totals: dict[tuple[int, int, str], Counter[Any]] = defaultdict(Counter)
    by_label = zip(paths.gsims, paths.column_weights.max(axis=2), strict=True)
    for label, (gsims, weights) in enumerate(by_label):
        for gsim, column_set, weight in zip(gsims, paths.column_set, weights, strict=True):
            for ours in ours_in(gsim):
                member = getattr(ours, "gsims", [ours])[0]  # of those that an AvgGMPE averages
                totals[label, column_set, ours.shared.digest][member.backbone] += weight
    return {
        (site, group, digest): by_backbone.most_common(1)[0][0]
        for (label, column_set, digest), by_backbone in totals.items()
        for site in np.flatnonzero(label_of_site == label).tolist()
        for group in np.flatnonzero(paths.group_set == column_set).tolist()
    }


def _named_backbones(paths: TreePaths, labels: list[str]) -> dict[str, dict[str, dict[str, float]]]:
    """Return the weights of the backbones that branches name, by table's digest and region."""
    found: dict[str, Any] = defaultdict(lambda: defaultdict(Counter))
    for label, tree in zip(labels, paths.trees, strict=True):
        for branch in tree.gsim_lt.branches:
            region = branch.trt if len(labels) == 1 else f"{branch.trt} ({label})"
            for ours in ours_in(branch.gsim):
                if ours.named:
                    by_text = found[ours.shared.digest][region]
                    by_text[on_one_line(ours.named.text)] += float(branch.weight["weight"])
    return {key: {name: dict(one) for name, one in found[key].items()} for key in found}


def _by_path(store: Any, paths: TreePaths, label_of_site: np.ndarray) -> dict[str, Any]:
    """Return the fields of a `Hazard` that say what each path is, and what it weighs."""
    tables = tuple(dict.fromkeys(gsim.shared for gsim in ours_in(paths.gsims)))
    by_label = [_branches(paths, gsims, tables) for gsims in paths.gsims]
    table, realization, reads = (np.stack(arrays) for arrays in zip(*by_label, strict=True))
    weights = paths.default_weights
    fields = {
        "weights": weights,
        "table": table[0],
        "realization": realization[0],
        "tables": tables,
    }
    if (paths.weights != weights[:, None]).any():
        fields["varying_weights"] = paths.weights[label_of_site]
    if len(paths.trees) > 1:
        of_sites = (values[label_of_site] for values in (table, realization, reads.max(axis=1)))
        fields["site_paths"] = SitePaths(*of_sites)
    if "rup" in store:
        fields["group_weights"] = _group_weights(paths, reads)[label_of_site]
        fields["group_backbones"] = _group_backbones(paths, label_of_site)
        fields["columns"] = paths, label_of_site
    return fields


def _engine_mean(store: Any) -> np.ndarray | None:
    oq = store["oqparam"]
    if "hcurves-stats" not in store.hdf5 or "mean" not in oq.hazard_stats():
        return None
    probability = store["hcurves-stats"][:, list(oq.hazard_stats()).index("mean")].astype(float)
    with np.errstate(divide="ignore"):
        return -np.log1p(-probability) / oq.investigation_time


def _ergodic(
    store: Any, paths: TreePaths, label_of_site: np.ndarray, by_column: np.ndarray
) -> np.ndarray | None:
    """Return the backbones' rates from the fast path, plus those of the trees' other GSIMs.

    ``by_column`` holds annual rates, with axes (column, site, IMT, level).
    """
    holder = datastores.rate_holder(store)
    if ERGODIC_RATES not in holder.hdf5:
        return None
    rates = holder[ERGODIC_RATES][:].reshape(by_column.shape[1:]).astype(float)
    if np.isnan(rates).any():
        return None
    for label, gsims in enumerate(paths.gsims):
        others = np.flatnonzero([not is_ours(gsim) for gsim in gsims])
        sites = label_of_site == label
        weights = paths.column_weights[label, others]
        rates[sites] += np.einsum("cm,csml->sml", weights, by_column[others][:, sites])
    return rates


def _amplification_notes(files: dict[str, str]) -> list[str]:
    return [
        f"The curves are amplified, by the engine's {method} method with {name}. Levels and "
        "motions are on soil, for any ergodic curves too. A site's Vs30, and any table's "
        "adjustments, are those of the rock."
        for method, name in files.items()
    ]


def read_datastore(path: Path, pointer: dict[str, Any]) -> Hazard:
    """Read every path's curves, whether or not the job asked for individual realizations."""
    with datastores.opened(path) as store:
        from oq_nonergodic.engine.datastore.notes import describe_run, path_notes

        if reason := datastores.reportable(store):
            raise InputError(f"Cannot read hazard curves from {path}: {reason}.")
        datastores.check_child(store)
        oq, sites, curve_holder = store["oqparam"], _sites(store), datastores.curve_holder(store)
        labels, label_of_site = site_labels(store)
        as_run, paths = read_paths(store, labels)
        levels = np.array([oq.imtls[imt] for imt in oq.imtls])
        limits.check_size(path, len(sites), len(paths.default_weights), levels.size)
        counts = datastores.expected_counts(store, len(sites), len(paths.taken), levels.size)
        counts = counts.reshape(-1, len(sites), *levels.shape)
        convolution = amplification.read_convolution(store)
        same_weights = check_against_engine(
            curve_holder, counts, as_run, label_of_site, convolution
        )

        years = np.float32(oq.investigation_time)
        if convolution:  # it is not linear, so the backbones' mean on rock is of no use
            levels = np.tile(convolution.soil, (len(levels), 1))
            rates, ergodic = convolution.on_soil(paths.add_up(counts)) / years, None
        else:
            by_column = counts / years
            rates, ergodic = (
                paths.add_up(by_column),
                _ergodic(store, paths, label_of_site, by_column),
            )

        about, parent_notes = _describe(store, pointer)
        about["amplification"] = amplification.describe(store, convolution)
        about["imt_weights"] = any(len(weight_names(tree.gsim_lt)) > 1 for tree in paths.trees)
        about["backbones"] = _named_backbones(paths, labels)
        unnamed = {gsim.shared.digest for gsim in ours_in(paths.gsims) if not gsim.named}
        about["only_named_backbones"] = sorted(about["backbones"].keys() - unnamed)
        about |= describe_run(store, paths)
        notes = _amplification_notes(about["amplification"])
        notes += path_notes(paths, labels, label_of_site, list(oq.imtls))
        notes += [] if same_weights else [_MISWEIGHTED]
        if len(labels) > 1:
            sites["site_label"] = [labels[label] for label in label_of_site]
        return Hazard(
            sites=sites,
            imts=tuple(names.parse(imt) or imt for imt in oq.imtls),
            levels=levels,
            rates=rates.swapaxes(0, 1),
            ergodic=ergodic,
            calculations=(about,),
            notes=(*notes, *parent_notes),
            engine_mean=_engine_mean(curve_holder) if same_weights else None,
            **_by_path(store, paths, label_of_site),
        )


def read_alternatives(calculation: PathLike | int) -> tuple[list[Hazard], np.ndarray]:
    """Return the calculations behind a name, and their weights. A report may combine several."""
    if folder.archives_in(path := Path(str(calculation))):
        return folder.read_calculations(path)
    return [read_datastore(*locate(calculation))], np.ones(1)


def read_hazard(calculation: PathLike | int) -> Hazard:
    """Read a classical calculation's hazard curves on every path of its logic tree.

    A datastore's rates are first checked against the statistics that the engine stored.

    Parameters
    ----------
    calculation : str, path or int
        A folder of `run` or `write_report`, a calculation number or a datastore. Where a report
        combined several calculations, the paths are those of them all, with its weights.

    Returns
    -------
    Hazard

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> hazard = nonergodic.read_hazard("site1")
    >>> hazard.rates.shape  # site, path, IMT, level
    (1, 100, 1, 30)
    """
    return combine(*read_alternatives(calculation))
