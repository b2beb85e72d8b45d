"""Opening the engine's datastores, and finding their rates."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from oq_nonergodic.engine.jobs.inputs import engine_checksum
from oq_nonergodic.engine.jobs.parameters import engine_errors
from oq_nonergodic.engine.jobs.parentage import Parentage
from oq_nonergodic.engine.startup import load_engine
from oq_nonergodic.errors import InputError


def _checksum_of(path: Path) -> str:
    with closing(_open_alone(path)) as store:
        return engine_checksum(store.hdf5)


def _parent_path(child: Any, parent: int | str) -> Path:
    """Find a child's parent: beside it, among the engine's files, or where it was at the time."""
    from openquake.commonlib.datastore import get_datadir

    path, record = Path(child.filename), Parentage.recorded(child.hdf5)
    name = Path(f"calc_{parent}.hdf5" if isinstance(parent, int) else parent)
    places = [path.parent / name, get_datadir() / name, path.with_name(name.name)]
    places += [Path(record.path)] if record else []
    found = [place for place in places if place.is_file()]
    if not found:
        raise InputError(f"{path} is a child of {name}, which is missing. Copy that beside it.")
    for place in found:
        if record is None or _checksum_of(place) == record.checksum:
            return place
    raise InputError(
        f"{found[0]} has other inputs than those that {path} took, so it is not its parent. "
        "Copy the true parent beside it."
    )


def _check_parent(child: Any, parent: Any) -> None:
    """Refuse a parent with other sources. A child without a `Parentage` relies on this."""
    if "source_info" not in child.hdf5:
        return
    fields = ["source_id", "num_ruptures"]
    sources = child["source_info"][:][fields]
    parents_sources = parent["source_info"][:][fields] if "source_info" in parent.hdf5 else None
    if parents_sources is None or not np.array_equal(sources, parents_sources):
        raise InputError(
            f"{parent.filename} has other sources than {child.filename}, so it is not its parent. "
            "Copy the true parent beside it."
        )


def _open_alone(path: Path) -> Any:
    """Open a datastore without asking the engine's job list, by number, for its parent."""
    from openquake.baselib.hdf5 import File
    from openquake.commonlib.datastore import DataStore

    class Alone(DataStore):
        def open(self, mode: str) -> Any:
            if isinstance(vars(self)["hdf5"], tuple):  # closed
                self.hdf5 = File(self.filename, mode)
            return self

    return Alone(str(path), mode="r")


def _open_ancestors(store: Any) -> None:
    child = store
    while parent := child["oqparam"].hazard_calculation_id:
        path = _parent_path(child, parent)
        if any(path.samefile(younger.filename) for younger in lineage(store)):
            raise InputError(f"{path} is not the parent of {child.filename}. Copy that here.")
        child.parent = _open_alone(path)
        _check_parent(child, child.parent)
        child = child.parent


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a datastore and its ancestors. The caller reads it within `engine_errors`."""
    load_engine()
    with ExitStack() as stack:
        with engine_errors(path):
            store = stack.enter_context(closing(_open_alone(path)))
            _open_ancestors(store)
        yield store


def lineage(store: Any) -> list[Any]:
    """Return an open datastore, then its parent, and so on."""
    return [store, *(() if isinstance(store.parent, tuple) else lineage(store.parent))]


def holder_of(store: Any, *names: str) -> Any:
    """Return the first of the `lineage` whose own file has one of some datasets, or None."""
    return next((one for one in lineage(store) if any(name in one.hdf5 for name in names)), None)


def rate_holder(store: Any) -> Any:
    """Return the calculation that computed the rates: a child may only repeat its parent's."""
    return holder_of(store, "_rates")


def curve_holder(store: Any) -> Any:
    """Return the calculation that made the engine's curves from those rates."""
    return holder_of(store, "hcurves-stats", "hcurves-rlzs")


def stored_tree(store: Any) -> Any:
    """Return a new copy of the logic tree behind the rates. A grandchild's own is a dummy."""
    return (holder_of(store, "trt_smrs") or store)["full_lt"]


def _same_sites(first: np.ndarray, second: np.ndarray) -> bool:
    names = set(first.dtype.names or ()) & set(second.dtype.names or ())
    return len(first) == len(second) and all(
        np.allclose(first[name], second[name], rtol=1e-7, atol=1e-5, equal_nan=True)
        for name in names
        if first[name].dtype.kind == "f"
    )


def _same_levels(first: Any, second: Any) -> bool:
    same_shape = list(first) == list(second) and first.size == second.size
    return same_shape and np.allclose(first.array, second.array, rtol=1e-6, atol=0)


def check_child(store: Any) -> None:
    """Refuse a finished child that labels its parent's rates with other sites or levels."""
    sites, levels = store["sitecol"].complete.array, store["oqparam"].imtls
    check_against_parents(store.filename, sites, levels, store)


def check_against_parents(name: str, sites: np.ndarray, levels: Any, store: Any) -> None:
    """Refuse a child whose sites or levels differ from its parents', even before it has run."""
    for parent in lineage(store)[1:]:
        unlike = []
        if "sitecol" in parent.hdf5 and not _same_sites(sites, parent["sitecol"].complete.array):
            unlike.append("sites")
        if parent is rate_holder(store) and not _same_levels(levels, parent["oqparam"].imtls):
            unlike.append("intensity levels")
        if unlike:
            raise InputError(
                f"{name} has other {' and '.join(unlike)} than its parent "
                f"{parent.filename}. The engine computed the rates at the parent's, so the "
                "child's exports are mislabelled: run the job without --hc."
            )


def why_no_curves(store: Any) -> str | None:
    """Say why a calculation has no curves that we can read by branch, if it has none."""
    oq = store["oqparam"]
    if rate_holder(store) is None or curve_holder(store) is None:
        reason = "it is not a finished classical calculation"
        if getattr(oq, "cache", False):
            reason += ", or with cache = true it stands for an earlier one"
        return reason
    return None


def _rate_files(holder: Any) -> list[Path]:
    """Return the files to which a large job's tasks wrote their rates."""
    folders = [Path(holder.filename).with_suffix("")]
    if scratch := holder.hdf5.attrs.get("scratch_dir"):  # engine 3.23 with custom_tmp
        folders.append(Path(scratch))
    for folder in folders:
        if files := sorted(folder.glob("*.hdf5")):
            return files
    return []


def expected_counts(store: Any, sites: int, columns: int, levels: int) -> np.ndarray:
    """Return the rates times the investigation time, with axes (column, site, level)."""
    holder, counts = rate_holder(store), np.zeros((columns, sites, levels), dtype=np.float32)

    def add(group: h5py.Group) -> None:
        where = tuple(group[name][:] for name in ("gid", "sid", "lid"))
        np.add.at(counts.ravel(), np.ravel_multi_index(where, counts.shape), group["rate"][:])

    add(h5py.File.__getitem__(holder.hdf5, "_rates"))
    for path in _rate_files(holder):
        with h5py.File(path, "r") as spilled:
            if "_rates" in spilled:
                add(spilled["_rates"])
    return counts
