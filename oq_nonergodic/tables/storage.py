"""The HDF5 format of tables, described in docs/formats.md."""

from dataclasses import fields
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import hdf5, seal, unsealed
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.model import covariates
from oq_nonergodic.python_terms import public
from oq_nonergodic.tables import sigma_storage
from oq_nonergodic.tables.alternatives import Alternatives
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.exact_variance import ExactVariance
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.influence import Influence
from oq_nonergodic.tables.layouts.datasets import Dataset, datasets_of, read_all, read_present
from oq_nonergodic.tables.layouts.interface import SHAPE, TableAxes
from oq_nonergodic.tables.layouts.registry import read_layout
from oq_nonergodic.tables.response import spectra
from oq_nonergodic.tables.site_terms import DrawnSiteTerms
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import BILINEAR, CLOSEST, HYPOCENTRE, NEAREST, Table, inconsistent

_SITES = {"lon": "site", "lat": "site", "vs30": "site"}
_GRID = {"west": "site", "south": "site"}
_OPTIONAL = {"strata": "imt, site, realization", "magnitudes": "channel"}
_BUDGET = {"sites": "site", "magnitudes": "magnitude", "distances": "distance"} | dict.fromkeys(
    [field.name for field in fields(Budget)][3:], "imt, site, magnitude, distance"
)
_SETTINGS = (
    "backbone",
    "lookup",
    "interpolation",
    "clamp_magnitudes",
    "remainder_in_sigma",
    "about",
)
#: These of a layout's datasets and groups come before the budget in a file, and the others after.
#: A reader ignores the order, but it changes the checksum by which results name a table.
_BEFORE_BUDGET = ("mean", "covariance", "components", "component_means", "anchor", "site_response")


def _datasets(table: Table) -> dict[str, Dataset]:
    """Return every array of numbers, by its name in the file and in the order of writing."""
    of_layout = table.layout.datasets()
    return {
        **datasets_of(table.sites, "sites", _SITES),
        **datasets_of(table.grid, "grid", _GRID),
        **sigma_storage.datasets(table.sigma),
        "weights": Dataset(table.weights, "realization"),
        **{f"places/{name}": Dataset(at, "place, (lon lat)") for name, at in table.places.items()},
        **datasets_of(table, "", _OPTIONAL),
        **{name: one for name, one in of_layout.items() if name.split("/")[0] in _BEFORE_BUDGET},
        **datasets_of(table.budget, "budget", _BUDGET),
        **of_layout,
        **(table.influence.datasets() if table.influence else {}),
        **(table.alternatives.datasets() if table.alternatives else {}),
        **(table.site_terms.datasets() if table.site_terms else {}),
        **(table.exact_variance.datasets() if table.exact_variance else {}),
    }


def _axes(table: Table) -> TableAxes:
    counts = len(table.imts), len(table.sites)
    return TableAxes(*counts, table.grid, table.covariates, table.coefficients, table.realizations)


def _check_finite(table: Table) -> None:
    for name, dataset in _datasets(table).items():
        may_be_unknown = name == "sites/vs30" or name.startswith("budget/")
        if not (may_be_unknown or np.isfinite(dataset.values).all()):
            raise InputError(
                f"{table.name} has non-finite values (NaN or infinity) in {name}. "
                "Rebuild it from its model, or correct the imported files."
            )


def _check_consistent(table: Table) -> None:
    if len(table.grid.west) != len(table.sites):
        raise inconsistent(table, SHAPE)
    counts = len(table.imts), len(table.sites), len(table.corrected_backbones), table.grid.nodes
    checks = table.layout.checks(_axes(table)) | {
        "sigma": sigma_storage.is_valid(
            table.sigma, len(table.imts), len(table.sites), table.realizations
        ),
        "the influence": table.influence is None or table.influence.fits(*counts),
        "the alternatives": table.alternatives is None or table.alternatives.fits(table.weights),
        "the site terms": table.site_terms is None
        or table.site_terms.fits(*counts[:2], table.realizations),
        "the exact variance": table.exact_variance is None
        or table.exact_variance.fits(*counts[:2]),
        "the look-up": table.lookup in (CLOSEST, HYPOCENTRE),
        "the interpolation": table.interpolation in (NEAREST, BILINEAR),
        "the sum of the weights": abs(table.weights.sum() - 1) < 1e-6,
    }
    for part, passed in checks.items():
        if not passed:
            raise inconsistent(table, part)


def _cross_checks(table: Table, description: dict[str, Any]) -> dict[str, bool]:
    """Compare what a file states twice. In one without a seal, a disagreement shows damage."""
    return {
        "the IMTs": set(table.imts) <= set(description["units"]),
        "the covariates": all(map(covariates.is_known, table.covariates)),
        # Only an imported grid may have two steps.
        "the grid": not table.origin.fitted or table.grid.lon_step == table.grid.lat_step,
    } | table.layout.cross_checks(_axes(table))


def _describe(table: Table) -> dict[str, Any]:
    grid = {name: getattr(table.grid, name) for name in ("lon_step", "lat_step", "columns", "rows")}
    units = {"adjustment": "natural logarithm", "position": "degrees", "vs30": "m/s"}
    return {
        **{name: getattr(table, name) for name in _SETTINGS},
        "imts": table.imts,
        "units": units | {imt: imts.unit(imt) for imt in table.imts},
        "grid": grid,
        **sigma_storage.settings(table.sigma),
        "covariates": table.covariates,
        **table.layout.settings(),
        **(table.influence.settings() if table.influence else {}),
        **(table.alternatives.settings() if table.alternatives else {}),
        **(table.site_terms.settings() if table.site_terms else {}),
        **(table.exact_variance.settings() if table.exact_variance else {}),
    }


def write_table(table: Table, path: PathLike) -> None:
    """Check a table and write it. The file appears only once it is complete."""
    _check_finite(table)
    _check_consistent(table)
    with hdf5.create(path, hdf5.TABLE, _describe(table)) as file:
        for name, (values, axes, is_compressed) in _datasets(table).items():
            hdf5.put(file, name, values, axes, pack=is_compressed)
        for name, data in table.backbone_files.items():
            hdf5.put(
                file, f"backbone_files/{name}", np.frombuffer(data, np.uint8), "byte", pack=True
            )


def parse_table(data: bytes, name: PathLike) -> Table:
    """Read a table from a file's bytes, and check it."""
    with hdf5.opened(data, name, hdf5.TABLE) as (file, description):
        sites = Sites(**read_all(file["sites"], _SITES))
        grid = Grid(**read_all(file["grid"], _GRID), **description["grid"])
        layout = read_layout(file, description, grid, sites, spectra.read_converter(file))
        files, places = file.get("backbone_files", {}), file.get("places", {})
        table = Table(
            imts=tuple(description["imts"]),
            sites=sites,
            weights=hdf5.get(file, "weights"),
            sigma=sigma_storage.read(file, description),
            covariates=tuple(description["covariates"]),
            backbone_files={key: hdf5.get(files, key).tobytes() for key in files},
            places=read_all(places, places),
            name=str(name),
            budget=Budget(**read_present(file["budget"], _BUDGET)) if "budget" in file else None,
            influence=Influence.read(file, description),
            alternatives=Alternatives.read(file, description),
            site_terms=DrawnSiteTerms.read(file, description),
            exact_variance=ExactVariance.read(file, description),
            **layout.table_fields(),
            **spectra.read_fields(file, description),
            **read_present(file, _OPTIONAL),
            **{setting: description[setting] for setting in _SETTINGS},
        )
        _check_finite(table)
        _check_consistent(table)
        if not seal.is_on(data):
            checks = _cross_checks(table, description)
            unsealed.check_description(description, _describe(table), checks)
        return table


@public
def read_table(path: PathLike) -> Table:
    """Read an adjustment table.

    Parameters
    ----------
    path : str or path
        A file that `build_tables` or `import_haz45` wrote, in this release or an earlier one.

    Returns
    -------
    Table
        Give it to `adjustment_maps` for a site's values.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> table = nonergodic.read_table("site1.hdf5")
    >>> table.imts, table.realizations
    (('EAS(5)',), 100)
    """
    return parse_table(read_bytes(path, hdf5.MAX_BYTES), path)


def as_table(table: Table | PathLike) -> Table:
    """Return a table that a caller gave as itself or as its file."""
    return table if isinstance(table, Table) else read_table(table)
