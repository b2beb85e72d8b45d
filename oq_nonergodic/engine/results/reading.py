"""Reading a finished classical calculation, from its datastore or from a results folder."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oq_nonergodic import imts as names
from oq_nonergodic.engine.fast import ERGODIC_RATES
from oq_nonergodic.engine.inputs import Inputs
from oq_nonergodic.engine.nesting import is_ours, ours_in
from oq_nonergodic.engine.numbering import check_numbering
from oq_nonergodic.engine.results import archive, datastores
from oq_nonergodic.engine.results.agreement import check_against_engine
from oq_nonergodic.engine.results.datastores import Column
from oq_nonergodic.engine.results.hazard import Hazard
from oq_nonergodic.engine.results.locating import locate
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike

MAX_RATES = 400_000_000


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


def matched_tree(store: Any) -> Any:
    """Return a calculation's logic tree, with its regions tied unless it was sampled."""
    from oq_nonergodic.engine.matched import match

    tree = datastores.stored_tree(store)
    if not tree.num_samples:
        match(tree.gsim_lt)
    return tree.init()


def _branches(columns: list[Column], paths: int) -> tuple[tuple[Any, ...], np.ndarray, np.ndarray]:
    """Return the tables, and each path's table and realization in its first region with one."""
    tables = list(dict.fromkeys(g.shared for g in ours_in([gsim for gsim, _ in columns])))
    table, realization = np.full((2, paths), -1)
    for gsim, taken in reversed(columns):
        if ours := ours_in(gsim):
            numbered = len(ours) == 1 and isinstance(ours[0].realization, int)
            table[taken] = tables.index(ours[0].shared)
            realization[taken] = ours[0].realization if numbered else -1
    return tuple(tables), table, realization


def _engine_mean(store: Any) -> np.ndarray | None:
    oq = store["oqparam"]
    if "hcurves-stats" not in store.hdf5 or "mean" not in oq.hazard_stats():
        return None
    probability = store["hcurves-stats"][:, list(oq.hazard_stats()).index("mean")].astype(float)
    with np.errstate(divide="ignore"):
        return -np.log1p(-probability) / oq.investigation_time


def _checked_counts(store: Any, tree: Any, sites: int) -> tuple[np.ndarray, list[Column]]:
    """Return the expected counts by the engine's columns, and those columns' paths in ``tree``."""
    tree_as_run = datastores.stored_tree(store).init()
    sets_as_run, _ = datastores.columns_by_group(store, tree_as_run)
    columns = [column for one_set in sets_as_run for column in one_set]
    counts = datastores.expected_counts(store, sites, len(columns), store["oqparam"].imtls.size)
    membership = datastores.membership(columns, len(tree_as_run.weights))
    weights = tree_as_run.weights[:, -1]
    check_against_engine(datastores.curve_holder(store), counts, membership, weights)

    tied_sets, _ = datastores.columns_by_group(store, tree)
    tied_columns, no_path = [], np.empty(0, dtype=int)
    for as_run, tied in zip(sets_as_run, tied_sets, strict=True):
        paths_by_gsim = dict(tied)
        tied_columns += [(gsim, paths_by_gsim.get(gsim, no_path)) for gsim, _ in as_run]
    return counts, tied_columns


def _ergodic(
    store: Any, columns: list[Column], column_weights: np.ndarray, by_column: np.ndarray
) -> np.ndarray | None:
    """Return the backbones' rates from the fast path, plus those of the tree's other GSIMs."""
    holder = datastores.rate_holder(store)
    if ERGODIC_RATES not in holder.hdf5:
        return None
    of_other_gsims = np.where([is_ours(gsim) for gsim, _ in columns], 0, column_weights)
    rates = holder[ERGODIC_RATES][:].ravel() + of_other_gsims @ by_column
    imtls = store["oqparam"].imtls
    return rates.reshape(-1, len(imtls), imtls.size // len(imtls))


def read_datastore(path: Path, pointer: dict[str, Any]) -> Hazard:
    """Read every path's curves, whether or not the job asked for individual realizations."""
    with datastores.opened(path) as store:
        from oq_nonergodic.engine.results.notes import tree_notes

        if reason := datastores.reportable(store):
            raise InputError(f"Cannot read hazard curves from {path}: {reason}.")
        datastores.check_child(store)
        oq, sites, tree = store["oqparam"], _sites(store), matched_tree(store)
        weights, levels = tree.weights[:, -1], np.array([oq.imtls[imt] for imt in oq.imtls])
        if len(sites) * len(weights) * levels.size > MAX_RATES:
            raise InputError(
                f"{path} has more than {MAX_RATES:,} rates by path. Sample the logic tree."
            )
        counts, columns = _checked_counts(store, tree, len(sites))
        by_column = counts.reshape(len(columns), -1) / np.float32(oq.investigation_time)
        membership = datastores.membership(columns, len(weights))
        by_path = (membership @ by_column).reshape(len(weights), len(sites), *levels.shape)
        tables, table, realization = _branches(columns, len(weights))
        about, notes = _describe(store, pointer)
        return Hazard(
            sites=sites,
            imts=tuple(names.parse(imt) or imt for imt in oq.imtls),
            levels=levels,
            rates=by_path.swapaxes(0, 1),
            weights=weights,
            table=table,
            realization=realization,
            tables=tables,
            ergodic=_ergodic(store, columns, weights @ membership, by_column),
            calculations=(about,),
            notes=(*tree_notes(tree.gsim_lt), *notes),
            engine_mean=_engine_mean(datastores.curve_holder(store)),
        )


def read_hazard(calculation: PathLike | int) -> Hazard:
    """Read a classical calculation's hazard curves on every path of its logic tree.

    A datastore's rates are first checked against the statistics that the engine stored.

    Parameters
    ----------
    calculation : str, path or int
        A results folder, a calculation number or a datastore.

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
    if archive.is_in(folder := Path(str(calculation))):
        return archive.read_archive(folder)
    return read_datastore(*locate(calculation))
