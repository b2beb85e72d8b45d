"""Reading a finished classical calculation, from its datastore or from a results folder."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from oq_nonergodic import imts as names
from oq_nonergodic.engine import archive, datastores, jobs
from oq_nonergodic.engine.agreement import check_against_engine
from oq_nonergodic.engine.datastores import Column
from oq_nonergodic.engine.hazard import Hazard
from oq_nonergodic.engine.inputs import Inputs
from oq_nonergodic.engine.nesting import is_ours, ours_in
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike, read_text

#: In a run's output folder, the file that names its datastore and inputs.
POINTER = "calculation.json"
MAX_RATES = 400_000_000


def _engine_checksum(path: Path) -> str:
    with h5py.File(path, "r") as file:
        return str(file.attrs.get("checksum32", ""))


def _check_pointer(folder: Path, datastore: Path) -> None:
    """Refuse a datastore that has only the name of the one behind a folder's CSV exports."""
    number = datastore.stem.rpartition("_")[2]
    exports = sorted(folder.glob(f"realizations_{number}.csv"))
    written = [re.search(r"checksum=(\d+)", read_text(path)) for path in exports]
    if not any(found and found[1] == _engine_checksum(datastore) for found in written):
        raise InputError(
            f"{datastore} does not have the checksum of the exports in {folder}, so it may be "
            "another calculation. Give the right datastore, or run the job again."
        )


def locate(calculation: PathLike | int) -> tuple[Path, dict[str, Any]]:
    """Return the datastore of a run's folder, number or file, and what `run` noted of it."""
    path = given = Path(str(calculation))
    pointer = {}
    if given.is_dir():
        try:
            pointer = json.loads(read_text(given / POINTER))
            path = Path(pointer["datastore"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is not the output folder of `oq-nonergodic run`.") from None
    elif str(calculation).isdigit() and not path.exists():
        load_engine()
        from openquake.commonlib.datastore import get_datadir

        path = Path(get_datadir(), f"calc_{calculation}.hdf5")
    if not (path.is_file() and h5py.is_hdf5(path)):
        raise InputError(
            f"{path} is not a datastore. Give a run's output folder, a calculation number (with "
            "the same OQ_DATADIR), or the path of its calc_N.hdf5."
        )
    if pointer:
        _check_pointer(given, path)
    return path.resolve(), pointer


def _sites(store: Any) -> pd.DataFrame:
    array = store["sitecol"].complete.array
    columns = {name: array[name] for name in array.dtype.names if array[name].ndim == 1}
    labels = columns.pop("custom_site_id", None)
    named = [label.decode(errors="replace") for label in labels] if labels is not None else None
    return pd.DataFrame(columns).assign(site=named or [f"site {i}" for i in range(len(array))])


def _describe(store: Any, pointer: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return what is known of a calculation, and notes on what a child takes from its parent.

    ``origins`` holds the `Inputs` of each calculation that shaped the rates, or None for one
    that did not record them.
    """
    oq, holder = store["oqparam"], datastores.rate_holder(store)
    own = Inputs.recorded(store.hdf5)
    if own is None and "inputs" in pointer:
        own = Inputs.of(oq, pointer["inputs"])
    lineage, notes = datastores.lineage(store), []
    recorded = [own, *(Inputs.recorded(ancestor.hdf5) for ancestor in lineage[1:])]
    origins = recorded[[one is holder for one in lineage].index(True) :]
    if len(lineage) > 1:
        parent = origins[-1]
        taken = "sites, sources and logic trees" if holder is store else "rates"
        note = f"This calculation takes its {taken} from {Path(store.parent.filename).name}."
        changed = own.differences(parent) if own and parent else []
        if files := [name for name in changed if own and name in own.files]:
            note += f" Its own {listing(files)} differ from that one's, and were not used."
        notes.append(note)
    about = {
        "datastore": Path(store.filename),
        "job": oq.inputs.get("job_ini", ""),
        "description": oq.description,
        "engine": str(store.hdf5.attrs.get("engine_version", "")),
        "checksum32": str(store.hdf5.attrs.get("checksum32", "")),
        "truncation_level": holder["oqparam"].truncation_level,
        "investigation_time": oq.investigation_time,
        "use_rates": bool(datastores.curve_holder(store)["oqparam"].use_rates),
        "inputs": origins[-1].files if origins[-1] else {},
        "origins": [origin and asdict(origin) for origin in origins],
        "overrides": pointer.get("overrides"),
        "weight": 1.0,
    }
    return about, notes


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
    as_run = datastores.stored_tree(store).init()
    engines, ours = (datastores.columns_by_group(store, one)[0] for one in (as_run, tree))
    columns = [column for group in engines for column in group]
    counts = datastores.expected_counts(store, sites, len(columns), store["oqparam"].imtls.size)
    member = datastores.membership(columns, len(as_run.weights))
    check_against_engine(datastores.curve_holder(store), counts, member, as_run.weights[:, -1])
    no_path = np.empty(0, dtype=int)
    return counts, [
        (gsim, paths.get(gsim, no_path))
        for group, paths in zip(engines, map(dict, ours), strict=True)
        for gsim, _ in group
    ]


def read_datastore(path: Path, pointer: dict[str, Any]) -> Hazard:
    """Read every path's curves, whether or not the job asked for individual realizations."""
    with datastores.opened(path) as store:
        from oq_nonergodic.engine.tree_notes import tree_notes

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
        member, holder = datastores.membership(columns, len(weights)), datastores.rate_holder(store)
        ergodic = None
        if jobs.ERGODIC_RATES in holder.hdf5:
            others = (weights @ member) * [not is_ours(gsim) for gsim, _ in columns]
            backbones = holder[jobs.ERGODIC_RATES][:].ravel()
            ergodic = (backbones + others @ by_column).reshape(-1, *levels.shape)
        tables, table, realization = _branches(columns, len(weights))
        about, notes = _describe(store, pointer)
        return Hazard(
            sites,
            tuple(names.parse(imt) or imt for imt in oq.imtls),
            levels,
            (member @ by_column).reshape(len(weights), len(sites), *levels.shape).swapaxes(0, 1),
            weights,
            table,
            realization,
            tables,
            ergodic,
            (about,),
            (*tree_notes(tree.gsim_lt), *notes),
            _engine_mean(datastores.curve_holder(store)),
        )


def read_hazard(calculation: PathLike | int) -> Hazard:
    """Read the curves of a results folder, a calculation number or a datastore.

    A datastore's are first checked against the statistics that the engine stored.
    """
    if archive.is_in(folder := Path(str(calculation))):
        return archive.read_archive(folder)
    return read_datastore(*locate(calculation))
