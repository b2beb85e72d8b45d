"""The HDF5 format of models, described in docs/formats.md."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from oq_nonergodic.fitted.cross_checks import cross_checks
from oq_nonergodic.fitted.evidence.later_records import AddedRecords, from_statistics
from oq_nonergodic.fitted.evidence.records import KeptRecords
from oq_nonergodic.fitted.model import Fit, Model
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.inference.statistics import SufficientStatistics
from oq_nonergodic.io import hdf5, seal, unsealed
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.model.network import Network, column_count
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.model.terms import Structure, Term
from oq_nonergodic.resources import GSIM_TABLES

#: The models that ship with the package, by the name that stands for their path.
SHIPPED = {name: GSIM_TABLES / f"{name}.hdf5" for name in ("france", "california", "new_zealand")}
_IDENTIFIERS = ["event_id", "station_id"]


def model_path(name: PathLike) -> Path:
    """Return the file of a shipped model, or the path as it is."""
    return SHIPPED.get(str(name).lower(), Path(name))


def _describe_fit(fit: Fit) -> dict[str, object]:
    counted = {"squares": fit.data.squares, "count": fit.data.count} if fit.data else {"count": 0}
    steps_and_limit = {"first_step": fit.first_step, "cell_limit": fit.cell_limit}
    return asdict(fit.estimate) | steps_and_limit | counted


def _describe_term(term: Term) -> dict[str, object]:
    """Leave out the factors that a term does not have."""
    plain = asdict(Term(term.name, term.index))
    always = "name", "index", "covariate", "spatial", "scale"
    return {
        key: value for key, value in asdict(term).items() if key in always or value != plain[key]
    }


def _describe(model: Model) -> dict[str, object]:
    structure = model.structure
    return {
        "backbone": model.backbone,
        "preset": structure.preset,
        "metric": structure.metric,
        "cell_size": structure.cell_size,
        **({"tapers_phi": True} if structure.tapers_phi else {}),
        "terms": [_describe_term(term) for term in structure.terms],
        "imts": {imt: _describe_fit(fit) for imt, fit in model.fits.items()},
        "correlation": model.correlation,
        "provenance": model.provenance,
    }


def _put_sparse(group: h5py.Group, name: str, matrix: sparse.csr_array, row_axis: str) -> None:
    hdf5.put(group, f"{name}_values", matrix.data, "entry", pack=True)
    hdf5.put(group, f"{name}_columns", matrix.indices, "entry", pack=True)
    hdf5.put(group, f"{name}_row_starts", matrix.indptr, f"{row_axis} + 1", pack=True)


def _get_sparse(group: h5py.Group, name: str, shape: tuple[int, int]) -> sparse.csr_array:
    arrays = [hdf5.get(group, f"{name}_{part}") for part in ("values", "columns", "row_starts")]
    matrix = sparse.csr_array(tuple(arrays), shape=shape)
    matrix.check_format()
    return matrix


def _put_statistics(group: h5py.Group, data: SufficientStatistics) -> None:
    _put_sparse(group, "gram", sparse.csr_array(sparse.triu(data.gram)), "unknown")
    hdf5.put(group, "moment", data.moment, "unknown", pack=True)
    hdf5.put(group, "events", data.events, "counted event", pack=True)


def _put_added(group: h5py.Group, added: AddedRecords) -> None:
    _put_sparse(group, "design", added.design, "row")
    hdf5.put(group, "imts", added.residuals.columns.to_numpy(dtype=object), "imt")
    hdf5.put(group, "residuals", added.residuals.to_numpy(dtype=float), "row, imt", pack=True)
    hdf5.put(group, "record", added.record, "row", pack=True)
    hdf5.put(group, "count", added.count, "row", pack=True)


def _put_kept(group: h5py.Group, kept: KeptRecords) -> None:
    for name in _IDENTIFIERS:
        hdf5.put(group, name, kept.records[name].to_numpy(dtype=object), "record", pack=True)
    quantities = kept.records.drop(columns=_IDENTIFIERS)
    numbers = quantities.select_dtypes(["number", "bool"])
    hdf5.put(group, "quantities", numbers.columns.to_numpy(dtype=object), "quantity")
    hdf5.put(group, "values", numbers.to_numpy(dtype=float), "record, quantity", pack=True)
    hdf5.put(group, "imts", kept.residuals.columns.to_numpy(dtype=object), "imt")
    hdf5.put(group, "residuals", kept.residuals.to_numpy(dtype=float), "record, imt", pack=True)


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
            hdf5.put(
                file, f"regions/{index}/wkb", np.frombuffer(outlines, np.uint8), "byte", pack=True
            )
        for imt, fit in model.fits.items():
            if fit.data and not model.kept:
                _put_statistics(file.create_group(f"statistics/{imt}"), fit.data)
        if model.added:
            _put_added(file.create_group("added"), model.added)
        if model.kept:
            _put_kept(file.create_group("records"), model.kept)


def _get_kept(group: h5py.Group, structure: Structure, network: Network) -> KeptRecords:
    identifiers = pd.DataFrame({name: hdf5.get(group, name) for name in _IDENTIFIERS})
    numbers = pd.DataFrame(hdf5.get(group, "values"), columns=hdf5.get(group, "quantities"))
    residuals = pd.DataFrame(hdf5.get(group, "residuals"), columns=hdf5.get(group, "imts"))
    needed = [f"{index}_{axis}" for index in network.places for axis in ("lon", "lat")]
    is_whole = (
        len(identifiers) == len(numbers) == len(residuals)
        and all(identifiers[f"{i}_id"].isin(network.levels(i)).all() for i in network.places)
        and np.isfinite(numbers[[*needed, *structure.needs]].to_numpy()).all()
    )
    if not is_whole or np.isinf(residuals.to_numpy()).any():
        raise ValueError("its records are incomplete or not finite")
    return KeptRecords.of(identifiers.join(numbers), residuals)


def _get_added(group: h5py.Group, size: int) -> AddedRecords:
    residuals = pd.DataFrame(hdf5.get(group, "residuals"), columns=hdf5.get(group, "imts"))
    design = _get_sparse(group, "design", (len(residuals), size))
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


def _get_statistics(
    group: h5py.Group, size: int, squares: float, count: int
) -> SufficientStatistics:
    upper, moment = _get_sparse(group, "gram", (size, size)), hdf5.get(group, "moment")
    if not (np.isfinite(upper.data).all() and np.isfinite(moment).all() and len(moment) == size):
        raise ValueError("its statistics are incomplete or not finite")
    gram = sparse.csr_array(upper + sparse.triu(upper, 1).T)
    return SufficientStatistics(gram, moment, squares, count, hdf5.get(group, "events"))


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


def _get_structure(file: h5py.File, about: dict[str, Any]) -> Structure:
    regions = {index: _get_regions(group) for index, group in file.get("regions", {}).items()}
    terms = tuple(Term(**term) for term in about["terms"])
    geometry = about["metric"], about["cell_size"], regions
    return Structure(about["preset"], terms, *geometry, about.get("tapers_phi", False))


def _get_fit(file: h5py.File, imt: str, about: dict[str, Any], model: Model) -> Fit:
    data, size = None, column_count(model.structure, model.network)
    if model.kept:
        data = model.kept.counts(model.network, imt)
    elif about["count"]:
        data = _get_statistics(file[f"statistics/{imt}"], size, about["squares"], about["count"])
    estimate = Estimate(
        about["values"], about["log_sd"], about["converged"], tuple(about["unconstrained"])
    )
    return Fit(estimate, data, about["first_step"], about["cell_limit"])


def parse_model(data: bytes, name: PathLike) -> Model:
    """Read a model from a file's bytes."""
    with hdf5.opened(data, name, hdf5.MODEL) as (file, about):
        structure, network = _get_structure(file, about), _get_network(file)
        size = column_count(structure, network)
        model = Model(
            structure=structure,
            network=network,
            backbone=about["backbone"],
            fits={},
            correlation=about["correlation"],
            provenance=about["provenance"],
            added=_get_added(file["added"], size) if "added" in file else None,
            kept=_get_kept(file["records"], structure, network)
            if structure.keeps_records
            else None,
        )
        fits = {imt: _get_fit(file, imt, fit, model) for imt, fit in about["imts"].items()}
        model = replace(model, fits=fits)
        if not seal.is_on(data):
            checks = cross_checks(model, file.get("statistics", ()))
            unsealed.check_description(about, _describe(model), checks)
        return _from_version_1(model) if file.attrs["format_version"] == 1 else model


def read_model(name: PathLike) -> Model:
    """Read a fitted model.

    Parameters
    ----------
    name : str or path
        A model file, or one of the shipped models: "france", "california" or "new_zealand".

    Returns
    -------
    Model
        Give it to `model_terms` or `hyperparameters` for its numbers.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> model = nonergodic.read_model("california")
    >>> list(model.fits)[:3]
    ['EAS(0.1)', 'EAS(0.133333)', 'EAS(0.2)']
    """
    path = model_path(name)
    return parse_model(read_bytes(path, hdf5.MAX_BYTES), path)
