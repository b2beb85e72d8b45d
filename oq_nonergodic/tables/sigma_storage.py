"""The sigma group of a table's file, described in docs/formats.md."""

from typing import Any

import h5py

from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all
from oq_nonergodic.tables.sigma import BACKBONE, SPLIT, TOTAL, Sigma

_AXES = {"tau": "imt, site, magnitude", "phi": "imt, site, magnitude", "magnitudes": "magnitude"}


def datasets(sigma: Sigma) -> dict[str, Dataset]:
    """Return its arrays, by their names in the file and in the order of writing."""
    return datasets_of(sigma, "sigma", _AXES)


def settings(sigma: Sigma) -> dict[str, Any]:
    """Return its entries in the file's description."""
    return {"sigma": sigma.kind}


def read(file: h5py.File, description: dict[str, Any]) -> Sigma:
    """Read it from an open table."""
    return Sigma(description["sigma"], **read_all(file["sigma"], _AXES))


def is_valid(sigma: Sigma, imt_count: int, site_count: int) -> bool:
    """Tell whether its values are possible, and fit a table of so many IMTs and sites."""
    shapes = [(imt_count, sites, len(sigma.magnitudes)) for sites in (1, site_count)]
    if sigma.kind not in (SPLIT, TOTAL, BACKBONE) or sigma.phi.shape not in shapes:
        return False
    return sigma.kind == BACKBONE or bool(sigma.phi.min() > 0 and sigma.tau.min() >= 0)
