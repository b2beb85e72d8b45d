"""The HDF5 format of tables, described in docs/formats.md."""

from dataclasses import asdict, fields
from typing import Any

import h5py
import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.parts import CellBox, Parts
from oq_nonergodic.tables.sigma import BACKBONE, SPLIT, TOTAL, Sigma
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import BILINEAR, CLOSEST, HYPOCENTRE, NEAREST, Table

_NET = "imt, site, latitude, longitude, channel"
_OPTIONAL = {
    "strata": "imt, site, realization",
    "magnitudes": "channel",
    "mean": _NET,
    "covariance": f"{_NET}, channel",
    "components": f"component, {_NET}, realization",
}
_PARTS = {
    "source": "band, source channel, node, realization",
    "site": "band, site, channel, realization",
    "common": "band, channel, realization",
    "shift": "band, site, realization",
    "cells": "band, cell, realization",
}
_CONVERTER = {
    "vs30": "class",
    "magnitudes": "magnitude",
    "weights": "class, distance, magnitude, band, order, imt",
    "offset": "imt",
}
_SETTINGS = (
    "backbone",
    "lookup",
    "interpolation",
    "clamp_magnitudes",
    "remainder_in_sigma",
    "about",
)


def _arrays(table: Table) -> dict[str, tuple[np.ndarray, str]]:
    """Return every array of numbers with its axes, by its name in the file."""
    arrays = {f"sites/{f.name}": (getattr(table.sites, f.name), "site") for f in fields(Sites)}
    arrays |= {f"grid/{name}": (getattr(table.grid, name), "site") for name in ("west", "south")}
    arrays |= {
        f"sigma/{x}": (getattr(table.sigma, x), "imt, site, magnitude") for x in ("tau", "phi")
    }
    arrays |= {"sigma/magnitudes": (table.sigma.magnitudes, "magnitude")}
    arrays |= {"weights": (table.weights, "realization")}
    arrays |= {
        f"places/{name}": (values, "place, (lon lat)") for name, values in table.places.items()
    }
    arrays |= {name: (getattr(table, name), axes) for name, axes in _OPTIONAL.items()}
    if isinstance(table.values, Parts):
        arrays |= {f"parts/{n}": (getattr(table.values, n), axes) for n, axes in _PARTS.items()}
        if converter := table.values.converter:
            arrays |= {
                f"converter/{n}": (getattr(converter, n), axes) for n, axes in _CONVERTER.items()
            }
    else:
        arrays["adjustment"] = table.values, f"{_NET}, realization"
    return {name: pair for name, pair in arrays.items() if pair[0] is not None}


def _check_finite(table: Table) -> None:
    for name, (values, _) in _arrays(table).items():
        if name != "sites/vs30" and not np.isfinite(values).all():
            raise InputError(
                f"{table.name} has non-finite values (NaN or infinity) in {name}. "
                "Rebuild it from its model, or correct the imported files."
            )


def _check_consistent(table: Table) -> None:
    grid, sigma, count = table.grid, table.sigma, len(table.sites)
    net = len(table.imts), count, grid.rows, grid.columns, table.channels
    if isinstance(parts := table.values, Parts):
        expected = count, len(parts.covariates), table.realizations
        fits = parts.site.shape[1:] == expected and parts.source.shape[2] == grid.nodes
    else:
        fits = parts.shape == (*net, table.realizations) and (
            table.mean is None or table.mean.shape == net
        )
    checks = {
        "the adjustments' shape": fits and len(grid.west) == count,
        "sigma": sigma.kind in (SPLIT, TOTAL, BACKBONE)
        and sigma.phi.shape in [(len(table.imts), n, len(sigma.magnitudes)) for n in (1, count)]
        and (sigma.kind == BACKBONE or (sigma.phi.min() > 0 and sigma.tau.min() >= 0)),
        "the look-up": table.lookup in (CLOSEST, HYPOCENTRE),
        "the interpolation": table.interpolation in (NEAREST, BILINEAR),
        "the sum of the weights": abs(table.weights.sum() - 1) < 1e-6,
    }
    for what, passed in checks.items():
        if not passed:
            raise InputError(f"{table.name} is inconsistent: {what} is wrong. Rebuild it.")


def _describe(table: Table) -> dict[str, Any]:
    grid = {name: getattr(table.grid, name) for name in ("lon_step", "lat_step", "columns", "rows")}
    described = {name: getattr(table, name) for name in _SETTINGS} | {
        "imts": table.imts,
        "units": {"adjustment": "natural logarithm", "position": "degrees", "vs30": "m/s"}
        | {imt: imts.unit(imt) for imt in table.imts},
        "grid": grid,
        "sigma": table.sigma.kind,
        "covariates": table.covariates,
    }
    if isinstance(parts := table.values, Parts):
        box = parts.box and asdict(parts.box)
        described["parts"] = {
            "covariates": parts.covariates,
            "source_channels": parts.source_channels,
            "cells": box,
        } | ({"follows_ruptures": True} if parts.follows_ruptures else {})
    return described


def write_table(table: Table, path: PathLike) -> None:
    """Write a table atomically."""
    _check_finite(table)
    _check_consistent(table)
    with hdf5.create(path, hdf5.TABLE, _describe(table)) as file:
        for name, (values, axes) in _arrays(table).items():
            hdf5.put(file, name, values, axes, pack=name.startswith("parts/"))
        for name, data in table.backbone_files.items():
            hdf5.put(file, f"backbone_files/{name}", np.frombuffer(data, np.uint8), "byte", True)


def _get_parts(file: h5py.File, about: dict[str, Any], grid: Grid, sites: Sites) -> Parts:
    converter = None
    if "converter" in file:
        converter = Converter(**{name: hdf5.get(file["converter"], name) for name in _CONVERTER})
    return Parts(
        grid,
        sites,
        tuple(about["covariates"]),
        tuple(about["source_channels"]),
        box=about["cells"] and CellBox(**about["cells"]),
        converter=converter,
        follows_ruptures=about.get("follows_ruptures", False),
        **{name: hdf5.get(file["parts"], name) for name in _PARTS},
    )


def parse_table(data: bytes, name: PathLike) -> Table:
    """Read a table from a file's bytes, and check it."""
    with hdf5.opened(data, name, hdf5.TABLE) as (file, about):
        sites = Sites(*(hdf5.get(file["sites"], field.name) for field in fields(Sites)))
        grid = Grid(hdf5.get(file, "grid/west"), hdf5.get(file, "grid/south"), **about["grid"])
        table = Table(
            tuple(about["imts"]),
            sites,
            grid,
            _get_parts(file, about["parts"], grid, sites)
            if "parts" in about
            else hdf5.get(file, "adjustment"),
            hdf5.get(file, "weights"),
            Sigma(
                about["sigma"], *(hdf5.get(file["sigma"], x) for x in ("magnitudes", "tau", "phi"))
            ),
            covariates=tuple(about["covariates"]),
            magnitudes=hdf5.optional(file, "magnitudes"),
            mean=hdf5.optional(file, "mean"),
            covariance=hdf5.optional(file, "covariance"),
            strata=hdf5.optional(file, "strata"),
            components=hdf5.optional(file, "components"),
            backbone_files={
                key: hdf5.get(file["backbone_files"], key).tobytes()
                for key in file.get("backbone_files", ())
            },
            places={key: hdf5.get(file["places"], key) for key in file.get("places", ())},
            name=str(name),
            **{setting: about[setting] for setting in _SETTINGS},
        )
        _check_finite(table)
        _check_consistent(table)
        return table


def read_table(path: PathLike) -> Table:
    """Read a table."""
    return parse_table(read_bytes(path, hdf5.MAX_BYTES), path)
