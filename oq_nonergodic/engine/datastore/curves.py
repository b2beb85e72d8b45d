"""Reading every logic-tree path's hazard curves from an open datastore."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.engine.datastore import amplification, datastores, limits
from oq_nonergodic.engine.datastore.agreement import check_against_engine
from oq_nonergodic.engine.datastore.metadata import read_metadata
from oq_nonergodic.engine.datastore.notes import notes_on
from oq_nonergodic.engine.datastore.tree_paths import TreePaths, read_paths
from oq_nonergodic.engine.fast import SUMMED_RATES
from oq_nonergodic.engine.gsim.nesting import is_ours, ours_in
from oq_nonergodic.engine.numbering import check_numbering
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard.result import Hazard, SitePaths
from oq_nonergodic.notices import Notice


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


def _branches(paths: TreePaths, gsims: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return each path's table and realization, in the first of its regions that has a table.

    ``gsims`` are those of one site label's columns.
    """
    table, realization = np.full((2, len(paths.default_weights)), -1)
    for column in reversed(range(len(gsims))):
        if ours := ours_in(gsims[column]):
            numbered = len(ours) == 1 and isinstance(ours[0].realization, int)
            table[paths.taken[column]] = paths.tables.index(ours[0].table_file)
            realization[paths.taken[column]] = ours[0].realization if numbered else -1
    return table, realization


def _by_path(paths: TreePaths) -> dict[str, Any]:
    """Return the fields of a `Hazard` that give each path's table, realization and weight."""
    table, realization = np.stack([_branches(paths, gsims) for gsims in paths.gsims], axis=1)
    weights, label_of_site = paths.default_weights, paths.label_of_site
    fields = {
        "weights": weights,
        "table": table[0],
        "realization": realization[0],
        "tables": paths.tables,
    }
    if (paths.weights != weights[:, None]).any():
        fields["varying_weights"] = paths.weights[label_of_site]
    if len(paths.trees) > 1:
        by_label = table, realization, paths.reads.max(axis=1)
        fields["site_paths"] = SitePaths(*(values[label_of_site] for values in by_label))
    return fields


def _engine_mean(store: Any) -> np.ndarray | None:
    """Return the engine's mean curves as annual rates, if it stored them."""
    oq = store["oqparam"]
    if "hcurves-stats" not in store.hdf5 or "mean" not in oq.hazard_stats():
        return None
    probability = store["hcurves-stats"][:, list(oq.hazard_stats()).index("mean")].astype(float)
    with np.errstate(divide="ignore"):
        return -np.log1p(-probability) / oq.investigation_time


def _summed(store: Any, name: str, paths: TreePaths, by_column: np.ndarray) -> np.ndarray | None:
    """Return one of the fast path's `SUMMED_RATES`, plus the rates of the trees' other GSIMs.

    ``by_column`` holds annual rates, with axes (column, site, IMT, level). If one region gives an
    IMT no weight, no path has any, and the other regions' sums there are no mean.
    """
    holder = datastores.rate_holder(store)
    if name not in holder.hdf5:
        return None
    rates = holder[name][:].reshape(by_column.shape[1:]).astype(float)
    if np.isnan(rates).any():
        return None
    for label, gsims in enumerate(paths.gsims):
        others = np.flatnonzero([not is_ours(gsim) for gsim in gsims])
        sites = paths.label_of_site == label
        weights = paths.column_weights[label, others]
        rates[sites] += np.einsum("cm,csml->sml", weights, by_column[others][:, sites])
    return rates * (paths.weights.sum(axis=1) > 0)[paths.label_of_site, :, None]


def read_curves(
    store: Any, pointer: dict[str, Any], run_warnings: Sequence[Notice] | None = None
) -> tuple[Hazard, TreePaths]:
    """Read every path's curves, whether or not the job asked for individual realizations.

    They are checked against the statistics that the engine stored. ``pointer`` and ``run_warnings``
    are as in `read_metadata`.
    """
    if reason := datastores.why_no_curves(store):
        raise InputError(f"Cannot read hazard curves from {store.filename}: {reason}.")
    datastores.check_child(store)
    oq, sites, curve_holder = store["oqparam"], _sites(store), datastores.curve_holder(store)
    as_run, paths = read_paths(store)
    levels = np.array([oq.imtls[imt] for imt in oq.imtls])
    limits.check_size(store.filename, len(sites), len(paths.default_weights), levels.size)
    counts = datastores.expected_counts(store, len(sites), len(paths.taken), levels.size)
    counts = counts.reshape(-1, len(sites), *levels.shape)
    convolution = amplification.read_convolution(store)
    same_weights = check_against_engine(curve_holder, counts, as_run, convolution)

    years = np.float32(oq.investigation_time)
    if convolution:  # it is not linear, so a mean on rock is of no use
        levels = np.tile(convolution.soil, (len(levels), 1))
        rates, ergodic, exact = convolution.on_soil(paths.add_up(counts)) / years, None, None
    else:
        by_column = counts / years
        rates = paths.add_up(by_column)
        ergodic, exact = (_summed(store, name, paths, by_column) for name in SUMMED_RATES)

    metadata = read_metadata(store, paths, convolution, pointer, run_warnings)
    if len(paths.labels) > 1:
        sites["site_label"] = [paths.labels[label] for label in paths.label_of_site]
    hazard = Hazard(
        sites=sites,
        imts=tuple(imts.parse(imt) or imt for imt in oq.imtls),
        levels=levels,
        rates=rates.swapaxes(0, 1),
        ergodic=ergodic,
        exact_mean=exact,
        calculations=(metadata.as_dict(),),
        notes=tuple(notes_on(store, paths, metadata, pointer, same_weights)),
        engine_mean=_engine_mean(curve_holder) if same_weights else None,
        **_by_path(paths),
    )
    return hazard, paths
