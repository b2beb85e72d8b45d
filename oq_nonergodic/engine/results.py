"""Reading a finished classical calculation from the engine's datastore."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic import imts as names
from oq_nonergodic.engine import jobs
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import PathLike, read_text

#: In a run's output folder, the file that points to its datastore.
POINTER = "calculation.json"
MAX_RATES = 400_000_000


@dataclass(frozen=True)
class Hazard:
    """Annual exceedance rates, with axes (site, path, IMT, level); ``levels`` has (IMT, level).

    ``realization`` is each path's realization of ``tables[table]``, or -1 where there is none.
    ``ergodic`` is the mean rate with the backbones in the tables' place, where it is known.
    ``tables`` holds `SharedTable` objects, and ``calculations`` describes each datastore read.
    """

    sites: pd.DataFrame
    imts: tuple[str, ...]
    levels: np.ndarray
    rates: np.ndarray
    weights: np.ndarray
    table: np.ndarray
    realization: np.ndarray
    tables: tuple[Any, ...]
    ergodic: np.ndarray | None
    calculations: tuple[dict[str, Any], ...]
    notes: tuple[str, ...] = ()

    @property
    def mean(self) -> np.ndarray:
        """The mean rate, with axes (site, IMT, level)."""
        return np.einsum("spml,p->sml", self.rates, self.weights)


def locate(calculation: PathLike | int) -> tuple[Path, dict[str, Any]]:
    """Return the datastore of a run's folder, number or file, and what `run` noted of it."""
    path, pointer = Path(str(calculation)), {}
    if path.is_dir():
        try:
            pointer = json.loads(read_text(path / POINTER))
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
    return path.resolve(), pointer


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a datastore and its parent."""
    load_engine()
    from openquake.commonlib import datastore

    with jobs.engine_errors(path), datastore.read(str(path)) as store:
        yield store


def reportable(store: Any) -> str | None:
    """Say why a calculation has no curves that we can read by branch, if it has none."""
    oq = store["oqparam"]
    if "_rates" not in store or not ("hcurves-stats" in store or "hcurves-rlzs" in store):
        return "it is not a finished classical calculation"
    if oq.soil_intensities is not None or getattr(oq, "site_labels", None):
        return "amplification and site labels are not supported"
    return None


def _stored_rates(store: Any, sites: int, columns: int, levels: int) -> np.ndarray:
    """Return the rates by the engine's GSIM column, with axes (column, site and level)."""
    holder = store if "_rates" in store.hdf5 else store.parent
    rates = np.zeros((columns, sites * levels), dtype=np.float32)

    def add(group: h5py.Group) -> None:
        sid, lid, gid, rate = (group[name][:] for name in ("sid", "lid", "gid", "rate"))
        rates[:] += sparse.coo_array(
            (rate, (gid, sid.astype(np.int64) * levels + lid)), rates.shape
        ).toarray()

    add(h5py.File.__getitem__(holder.hdf5, "_rates"))
    for path in Path(holder.filename).with_suffix("").glob("*.hdf5"):  # large jobs spill here
        with h5py.File(path, "r") as spilled:
            if "_rates" in spilled:
                add(spilled["_rates"])
    return rates / np.float32(store["oqparam"].investigation_time)


def columns_by_group(
    store: Any, tree: Any
) -> tuple[list[list[tuple[Any, np.ndarray]]], np.ndarray]:
    """Return the engine's sets of columns as lists of (GSIM, paths), and each group's set."""
    from openquake.hazardlib import contexts

    sets = store["trt_smrs"][:]
    inverse = np.arange(len(sets))
    if hasattr(contexts, "get_unique_inverse"):  # from engine 3.24
        sets, inverse = contexts.get_unique_inverse(sets)
    found = [tree.get_rlzs_by_gsim(one).items() for one in sets]
    return [[(gsim, np.asarray(paths, dtype=int)) for gsim, paths in one] for one in found], inverse


def logic_tree(store: Any) -> tuple[Any, list[str]]:
    """Return the calculation's logic tree with matched realizations, and notes for the reader."""
    from oq_nonergodic.engine import matched

    tree, notes = store["full_lt"], []
    if any(len(branch.weight.dic) > 1 for branch in tree.gsim_lt.branches):
        raise InputError(f"{store.filename}: weights that depend on the IMT are not supported.")
    if (
        matched.leaders(tree.gsim_lt)
        and tree.num_samples
        and not isinstance(tree.gsim_lt, matched.MatchedLogicTree)
    ):
        notes.append(
            "Plain oq sampled the tectonic regions independently, so these fractiles are too "
            "narrow. Run the job with oq-nonergodic run to match the realizations."
        )
    elif matched.leaders(tree.gsim_lt):
        matched.match(tree.gsim_lt)
        notes.append("The tectonic regions take the same realization on every path.")
    return tree.init(), notes


def _sites(store: Any) -> pd.DataFrame:
    array = store["sitecol"].complete.array
    columns = {name: array[name] for name in array.dtype.names if array[name].ndim == 1}
    labels = columns.pop("custom_site_id", None)
    named = [label.decode(errors="replace") for label in labels] if labels is not None else None
    return pd.DataFrame(columns).assign(site=named or [f"site {i}" for i in range(len(array))])


def _describe(store: Any, pointer: dict[str, Any]) -> dict[str, Any]:
    oq = store["oqparam"]
    return {
        "datastore": Path(store.filename),
        "job": oq.inputs.get("job_ini", ""),
        "description": oq.description,
        "engine": str(store.hdf5.attrs.get("engine_version", "")),
        "checksum32": str(store.hdf5.attrs.get("checksum32", "")),
        "truncation_level": oq.truncation_level,
        "inputs": pointer.get("inputs", {}),
        "overrides": pointer.get("overrides"),
        "weight": 1.0,
    }


def read_hazard(calculation: PathLike | int) -> Hazard:
    """Read every path's curves, whether or not the job asked for individual realizations."""
    path, pointer = locate(calculation)
    with opened(path) as store:
        from oq_nonergodic.engine.matched import is_ours

        if reason := reportable(store):
            raise InputError(f"Cannot read hazard curves from {path}: {reason}.")
        oq, sites, (tree, notes) = store["oqparam"], _sites(store), logic_tree(store)
        columns = [column for group in columns_by_group(store, tree)[0] for column in group]
        weights, levels = tree.weights[:, -1], np.array([oq.imtls[imt] for imt in oq.imtls])
        if len(sites) * len(weights) * levels.size > MAX_RATES:
            raise InputError(
                f"{path} has more than {MAX_RATES:,} rates by path. Sample the logic tree."
            )
        stored = _stored_rates(store, len(sites), len(columns), levels.size)
        tables = list(dict.fromkeys(gsim.shared for gsim, _ in columns if is_ours(gsim)))
        member = sparse.lil_array((len(weights), len(columns)), dtype=np.float32)
        table, realization = np.full((2, len(weights)), -1)
        for column, (gsim, paths) in reversed(list(enumerate(columns))):
            member[paths, [column]] = 1
            if is_ours(gsim):
                table[paths] = tables.index(gsim.shared)
                realization[paths] = gsim.realization if isinstance(gsim.realization, int) else -1
        member, ergodic = member.tocsr(), None
        if jobs.ERGODIC_RATES in store:
            others = (weights @ member) * [not is_ours(gsim) for gsim, _ in columns]
            ergodic = (store[jobs.ERGODIC_RATES][:].ravel() + others @ stored).reshape(
                -1, *levels.shape
            )
        rates = (member @ stored).reshape(len(weights), len(sites), *levels.shape).swapaxes(0, 1)
        imts = tuple(names.parse(imt) or imt for imt in oq.imtls)
        about = (_describe(store, pointer),)
        return Hazard(
            sites,
            imts,
            levels,
            rates,
            weights,
            table,
            realization,
            tuple(tables),
            ergodic,
            about,
            tuple(notes),
        )


def combine(parts: Sequence[Hazard], weights: np.ndarray) -> Hazard:
    """Join calculations of the same sites and levels as alternatives with the given weights."""
    first, tables = parts[0], tuple(dict.fromkeys(table for part in parts for table in part.tables))
    for part in parts[1:]:
        places = [hazard.sites[["lon", "lat"]].to_numpy() for hazard in (first, part)]
        same_sites = places[0].shape == places[1].shape and np.allclose(
            places[0], places[1], rtol=0, atol=1e-5
        )
        same_levels = part.imts == first.imts and part.levels.shape == first.levels.shape
        if not (
            same_sites and same_levels and np.allclose(part.levels, first.levels, rtol=1e-6, atol=0)
        ):
            raise InputError(
                f"{part.calculations[0]['datastore']} and {first.calculations[0]['datastore']} "
                "differ "
                "in their sites, IMTs or levels. Combine only calculations that share them."
            )
    if len(parts) == 1:
        return first
    weighted = list(zip(parts, weights, strict=True))
    renumbered = [np.array([*map(tables.index, part.tables), -1])[part.table] for part in parts]
    known = [weight * part.ergodic for part, weight in weighted if part.ergodic is not None]
    return replace(
        first,
        rates=np.concatenate([part.rates for part in parts], axis=1),
        weights=np.concatenate([weight * part.weights for part, weight in weighted]),
        table=np.concatenate(renumbered),
        realization=np.concatenate([part.realization for part in parts]),
        tables=tables,
        ergodic=np.sum(known, axis=0) if len(known) == len(parts) else None,
        calculations=tuple(
            part.calculations[0] | {"weight": float(weight)} for part, weight in weighted
        ),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )
