"""The HDF5 format of models, described in docs/formats.md."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import shapely

from oq_nonergodic.fitted.cross_checks import cross_checks
from oq_nonergodic.fitted.model import Fit, Model, evidence_kind, with_evidence
from oq_nonergodic.inference.estimation import Estimate
from oq_nonergodic.io import hdf5, seal, unsealed
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.model.classes import with_classes
from oq_nonergodic.model.network import Network
from oq_nonergodic.model.regions import Regions
from oq_nonergodic.model.terms import Structure, Term
from oq_nonergodic.python_terms import public
from oq_nonergodic.resources import GSIM_TABLES

#: The models that ship with the package, by the name that stands for their path.
SHIPPED = {name: GSIM_TABLES / f"{name}.hdf5" for name in ("france", "california", "new_zealand")}


def model_path(name: PathLike) -> Path:
    """Return the file of a shipped model, or the path as it is."""
    return SHIPPED.get(str(name).lower(), Path(name))


def _describe_fit(fit: Fit) -> dict[str, object]:
    counted = {"squares": fit.data.squares, "count": fit.data.count} if fit.data else {"count": 0}
    steps_and_limit = {"first_step": fit.first_step, "cell_limit": fit.cell_limit}
    estimate = asdict(fit.estimate)
    if not fit.estimate.sigma_log_sd:  # as in the files of earlier formats
        del estimate["sigma_log_sd"]
    if not fit.estimate.sigma_log_sds:
        del estimate["sigma_log_sds"]
    return estimate | steps_and_limit | counted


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
        **({"classes": list(map(list, model.backbones.items()))} if model.backbones else {}),
        "preset": structure.preset,
        "metric": structure.metric,
        "cell_size": structure.cell_size,
        **({"tapers_phi": True} if structure.tapers_phi else {}),
        **({"fades_constants": True} if structure.fades_constants else {}),
        "terms": [_describe_term(term) for term in structure.terms],
        "imts": {imt: _describe_fit(fit) for imt, fit in model.fits.items()},
        "correlation": model.correlation,
        "provenance": model.provenance,
    }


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
        model.evidence.write(file)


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


def _get_structure(file: h5py.File, description: dict[str, Any]) -> Structure:
    regions = {index: _get_regions(group) for index, group in file.get("regions", {}).items()}
    terms = tuple(Term(**term) for term in description["terms"])
    geometry = description["metric"], description["cell_size"], regions
    switches = {name: description.get(name, False) for name in ("tapers_phi", "fades_constants")}
    structure = Structure(description["preset"], terms, *geometry, **switches)
    return with_classes(structure, dict(description.get("classes", ())))


def _get_fit(description: dict[str, Any]) -> Fit:
    """Return an IMT's hyperparameters. The evidence reads its data."""
    values, log_sd, converged = (description[key] for key in ("values", "log_sd", "converged"))
    weak, sigma_log_sd = tuple(description["unconstrained"]), description.get("sigma_log_sd", 0.0)
    by_class = description.get("sigma_log_sds", {})
    estimate = Estimate(values, log_sd, converged, weak, sigma_log_sd, by_class)
    return Fit(estimate, None, description["first_step"], description["cell_limit"])


def parse_model(data: bytes, name: PathLike) -> Model:
    """Read a model from a file's bytes."""
    with hdf5.opened(data, name, hdf5.MODEL) as (file, description):
        structure, network = _get_structure(file, description), _get_network(file)
        fits = {imt: _get_fit(fit) for imt, fit in description["imts"].items()}
        evidence = evidence_kind(structure).read(file, description, structure, network, fits)
        backbone, provenance = description["backbone"], description["provenance"]
        model = Model(backbone=backbone, provenance=provenance, **evidence.model_fields)
        model = replace(model, backbones=dict(description.get("classes", ())))
        if not seal.is_on(data):
            unsealed.check_description(description, _describe(model), cross_checks(model, file))
        return with_evidence(model, evidence.from_format(file.attrs["format_version"]))


@public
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
