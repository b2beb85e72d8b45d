"""The HDF5 format of models, described in docs/formats.md."""

from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.model.added import AddedRecords, from_statistics
from oq_nonergodic.model.estimation import Estimate
from oq_nonergodic.model.model import Fit, Model
from oq_nonergodic.model.network import Network, offsets
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.model.statistics import Statistics
from oq_nonergodic.model.terms import Structure, Term
from oq_nonergodic.resources import GSIM_TABLES

#: The models that ship with the package, by the name that stands for their path.
SHIPPED = {"france": GSIM_TABLES / "france.hdf5", "california": GSIM_TABLES / "california.hdf5"}


def model_path(name: PathLike) -> Path:
    """Return the file of a shipped model, or the path as it is."""
    return SHIPPED.get(str(name).lower(), Path(name))


def _describe(model: Model) -> dict[str, object]:
    structure = model.structure
    fits = {
        imt: asdict(fit.estimate)
        | {"first_step": fit.first_step, "cell_limit": fit.cell_limit}
        | ({"squares": fit.data.squares, "count": fit.data.count} if fit.data else {"count": 0})
        for imt, fit in model.fits.items()
    }
    return {
        "backbone": model.backbone,
        "preset": structure.preset,
        "metric": structure.metric,
        "cell_size": structure.cell_size,
        "terms": [asdict(term) for term in structure.terms],
        "imts": fits,
        "correlation": model.correlation,
        "provenance": model.provenance,
    }


def _put_statistics(group: h5py.Group, data: Statistics) -> None:
    upper = sparse.csr_array(sparse.triu(data.gram))
    hdf5.put(group, "gram_values", upper.data, "entry", pack=True)
    hdf5.put(group, "gram_columns", upper.indices, "entry", pack=True)
    hdf5.put(group, "gram_row_starts", upper.indptr, "unknown + 1", pack=True)
    hdf5.put(group, "moment", data.moment, "unknown", pack=True)
    hdf5.put(group, "events", data.events, "counted event", pack=True)


def _put_added(group: h5py.Group, added: AddedRecords) -> None:
    hdf5.put(group, "design_values", added.design.data, "entry", pack=True)
    hdf5.put(group, "design_columns", added.design.indices, "entry", pack=True)
    hdf5.put(group, "design_row_starts", added.design.indptr, "row + 1", pack=True)
    hdf5.put(group, "imts", added.residuals.columns.to_numpy(dtype=object), "imt")
    hdf5.put(group, "residuals", added.residuals.to_numpy(dtype=float), "row, imt", pack=True)
    hdf5.put(group, "record", added.record, "row", pack=True)
    hdf5.put(group, "count", added.count, "row", pack=True)


def write_model(model: Model, path: PathLike) -> None:
    """Write a model atomically."""
    with hdf5.create(path, hdf5.MODEL, _describe(model)) as file:
        for index in (*model.network.places, *model.network.labels):
            hdf5.put(file, f"levels/{index}", model.network.levels(index).to_numpy(), index)
        for index, frame in model.network.places.items():
            hdf5.put(file, f"places/{index}", frame.to_numpy(), f"{index}, (lon lat size records)")
        for index, regions in model.structure.regions.items():
            outlines = shapely.to_wkb(shapely.GeometryCollection(list(regions.polygons)))
            hdf5.put(file, f"regions/{index}/names", np.array(regions.names), "region")
            hdf5.put(file, f"regions/{index}/wkb", np.frombuffer(outlines, np.uint8), "byte", True)
        for imt, fit in model.fits.items():
            if fit.data:
                _put_statistics(file.create_group(f"statistics/{imt}"), fit.data)
        if model.added:
            _put_added(file.create_group("added"), model.added)


def _get_added(group: h5py.Group, size: int) -> AddedRecords:
    parts = tuple(hdf5.get(group, f"design_{name}") for name in ("values", "columns", "row_starts"))
    residuals = pd.DataFrame(hdf5.get(group, "residuals"), columns=hdf5.get(group, "imts"))
    design = sparse.csr_array(parts, shape=(len(residuals), size))
    design.check_format()
    if not np.isfinite(design.data).all() or np.isinf(residuals.to_numpy()).any():
        raise ValueError("its added records are not finite")
    return AddedRecords(design, residuals, hdf5.get(group, "record"), hdf5.get(group, "count"))


def _from_version_1(model: Model) -> Model:
    """Set apart what updates brought to French frequencies that had only a prior.

    Version 1 kept that as if those frequencies had been fitted to it alone. They are the only
    ones whose intercept has an sd of zero.
    """
    updated = {
        imt: fit.data
        for imt, fit in model.fits.items()
        if fit.data and fit.values.get("intercept_sd") == 0
    }
    if not updated:
        return model
    fits = model.fits | {imt: replace(model.fits[imt], data=None) for imt in updated}
    return replace(model, fits=fits, added=from_statistics(updated))


def _get_statistics(group: h5py.Group, size: int, squares: float, count: int) -> Statistics:
    parts = tuple(hdf5.get(group, f"gram_{name}") for name in ("values", "columns", "row_starts"))
    upper, moment = sparse.csr_array(parts, shape=(size, size)), hdf5.get(group, "moment")
    upper.check_format()
    if not (np.isfinite(upper.data).all() and np.isfinite(moment).all() and len(moment) == size):
        raise ValueError("its statistics are incomplete or not finite")
    gram = sparse.csr_array(upper + sparse.triu(upper, 1).T)
    return Statistics(gram, moment, squares, count, hdf5.get(group, "events"))


def _get_network(file: h5py.File) -> Network:
    empty = Network.empty()

    def levels(index: str) -> pd.Index:
        return pd.Index(hdf5.get(file, f"levels/{index}"), dtype=empty.levels(index).dtype)

    places = {
        index: pd.DataFrame(hdf5.get(file, f"places/{index}"), levels(index), frame.columns)
        for index, frame in empty.places.items()
    }
    return Network(places, {index: levels(index) for index in empty.labels})


def _get_regions(group: h5py.Group) -> Regions:
    outlines = shapely.from_wkb(hdf5.get(group, "wkb").tobytes())
    return Regions(tuple(hdf5.get(group, "names")), tuple(outlines.geoms))


def read_model(name: PathLike) -> Model:
    """Read a model file, or the shipped model "france" or "california"."""
    path = model_path(name)
    with hdf5.opened(read_bytes(path, hdf5.MAX_BYTES), path, hdf5.MODEL) as (file, about):
        regions = {index: _get_regions(group) for index, group in file.get("regions", {}).items()}
        terms = tuple(Term(**term) for term in about["terms"])
        structure = Structure(about["preset"], terms, about["metric"], about["cell_size"], regions)
        network, fits = _get_network(file), {}
        size = max(part.stop for part in offsets(structure, network).values())
        for imt, fit in about["imts"].items():
            data = None
            if fit["count"]:
                data = _get_statistics(
                    file[f"statistics/{imt}"], size, fit["squares"], fit["count"]
                )
            found = Estimate(
                fit["values"], fit["log_sd"], fit["converged"], tuple(fit["unconstrained"])
            )
            fits[imt] = Fit(found, data, fit["first_step"], fit["cell_limit"])
        added = _get_added(file["added"], size) if "added" in file else None
        model = Model(
            structure,
            network,
            about["backbone"],
            fits,
            about["correlation"],
            about["provenance"],
            added,
        )
        return _from_version_1(model) if file.attrs["format_version"] == 1 else model
