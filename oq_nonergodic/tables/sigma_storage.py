"""The sigma group of a table's file, described in docs/formats.md."""

from typing import Any

import h5py

from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all, read_present
from oq_nonergodic.tables.redivision import Redivision
from oq_nonergodic.tables.sigma import BACKBONE, SPLIT, TOTAL, WITHIN, Sigma
from oq_nonergodic.tables.sigma_classes import SigmaClasses

_AXES = {"tau": "imt, site, magnitude", "phi": "imt, site, magnitude", "magnitudes": "magnitude"}
_CLASSES = {
    "of_realization": "realization",
    "magnitudes": "magnitude",
    "tau": "class, imt, magnitude",
    "phi": "class, imt, magnitude",
}
_REDIVISION = {
    "magnitudes": "magnitude",
    "distances": "distance",
    "kappa": "imt, site, magnitude, distance",
    "site_deviations": "imt, site, realization",
}


def datasets(sigma: Sigma) -> dict[str, Dataset]:
    """Return its arrays, by their names in the file and in the order of writing."""
    return (
        datasets_of(sigma, "sigma", _AXES)
        | datasets_of(sigma.classes, "sigma/classes", _CLASSES)
        | datasets_of(sigma.redivision, "sigma/redivision", _REDIVISION)
    )


def settings(sigma: Sigma) -> dict[str, Any]:
    """Return its entries in the file's description."""
    return {"sigma": sigma.kind} | ({"sigma_is_capped": True} if sigma.is_capped else {})


def read(file: h5py.File, description: dict[str, Any]) -> Sigma:
    """Read it from an open table."""
    group = file["sigma"]
    parts = read_all(group, _AXES)
    if "classes" in group:
        parts["classes"] = SigmaClasses(**read_all(group["classes"], _CLASSES))
    if "redivision" in group:
        parts["redivision"] = Redivision(**read_present(group["redivision"], _REDIVISION))
    return Sigma(description["sigma"], **parts, is_capped=description.get("sigma_is_capped", False))


def is_valid(sigma: Sigma, imt_count: int, site_count: int, realizations: int) -> bool:
    """Tell whether its values are possible, and fit a table of that size."""
    shapes = [(imt_count, sites, len(sigma.magnitudes)) for sites in (1, site_count)]
    if sigma.kind not in (SPLIT, TOTAL, WITHIN, BACKBONE) or sigma.phi.shape not in shapes:
        return False
    if sigma.classes and not sigma.classes.fits(imt_count, realizations):
        return False
    if sigma.redivision and not sigma.redivision.fits(imt_count, site_count, realizations):
        return False
    return sigma.kind == BACKBONE or bool(sigma.phi.min() > 0 and sigma.tau.min() >= 0)
