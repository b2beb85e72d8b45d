"""The HDF5 format of tables, described in docs/formats.md."""

from collections.abc import Iterable
from dataclasses import asdict, fields, replace
from typing import Any

import h5py
import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import hdf5, seal, unsealed
from oq_nonergodic.io.files import PathLike, read_bytes
from oq_nonergodic.spectra.converter import Converter
from oq_nonergodic.tables.budget import Budget
from oq_nonergodic.tables.cross_checks import cross_checks
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts.parts import CellBox, TermSamples
from oq_nonergodic.tables.layouts.patches import ATTENUATION, PatchSamples
from oq_nonergodic.tables.response.anchor import Anchor
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.sigma import BACKBONE, SPLIT, TOTAL, Sigma
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import BILINEAR, CLOSEST, HYPOCENTRE, NEAREST, Samples, Table

# The file's "channel" is a coefficient, its "band" a sampled IMT, and its "parts" `TermSamples`.
_NET = "imt, site, latitude, longitude, channel"
_SITES = {"lon": "site", "lat": "site", "vs30": "site"}
_GRID = {"west": "site", "south": "site"}
_SIGMA = {"tau": "imt, site, magnitude", "phi": "imt, site, magnitude", "magnitudes": "magnitude"}
_OPTIONAL = {
    "strata": "imt, site, realization",
    "magnitudes": "channel",
    "mean": _NET,
    "covariance": f"{_NET}, channel",
    "components": f"component, {_NET}, realization",
    "component_means": f"component, {_NET}, one",
}
_PARTS = {
    "source": "band, source channel, node, realization",
    "site": "band, site, channel, realization",
    "common": "band, channel, realization",
    "shift": "band, site, realization",
    "cells": "band, cell, realization",
}
_PATCHES = {
    "patch": "node",
    "source_point": "site, patch",
    "path": "band, site, patch, channel, realization",
    "source": "band, point, knot, realization",
    "site": "band, site, knot, realization",
    "common": "band, knot, realization",
    "spreading": "band, point, knot, realization",
    "site_spreading": "band, site, knot, realization",
    "shift": "band, site, realization",
    "mean_patch": "node",
    "mean_point": "site, mean patch",
    "means": "band, backbone, site, mean patch, channel",
    "spreading_means": "band, backbone, mean point, knot",
    "site_spreading_means": "band, backbone, site, knot",
}
_COMPONENT_MEANS = {
    "path_means": "band, backbone, site, mean patch, channel",
    "site_means": "band, backbone, site, knot",
}
_MEANS = {name: axes.replace("realization", "one") for name, axes in _PARTS.items()}
_ANCHOR = {
    "aleatory": "imt, class, magnitude",
    "epistemic": "imt, class, magnitude",
    "variance": "class, distance, magnitude, oscillator",
    "cell_variance": "class, distance, magnitude, oscillator",
    "shift": "imt, site, site magnitude, realization",
    "added_power": "imt, site, site magnitude",
    "site_magnitudes": "site magnitude",
}
_SITE_RESPONSE = {"mean": "imt, site, distance, magnitude", "deviations": "imt, site, realization"}
_BUDGET = {"sites": "site", "magnitudes": "magnitude", "distances": "distance"} | dict.fromkeys(
    [field.name for field in fields(Budget)][3:], "imt, site, magnitude, distance"
)
_CONVERTER = {
    "vs30": "class",
    "magnitudes": "magnitude",
    "weights": "class, distance, magnitude, band, order, oscillator",
    "offset": "oscillator",
    "averaging": "imt, oscillator",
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
    arrays = {}

    def add(prefix: str, holder: object, axes_by_name: dict[str, str]) -> None:
        for name, axes in axes_by_name.items():
            if (values := getattr(holder, name, None)) is not None:
                arrays[prefix + name] = values, axes

    add("sites/", table.sites, _SITES)
    add("grid/", table.grid, _GRID)
    add("sigma/", table.sigma, _SIGMA)
    arrays["weights"] = table.weights, "realization"
    for name, positions in table.places.items():
        arrays[f"places/{name}"] = positions, "place, (lon lat)"
    add("", table, _OPTIONAL)
    add("anchor/", table.anchor, _ANCHOR)
    add("site_response/", table.site_response, _SITE_RESPONSE)
    add("budget/", table.budget, _BUDGET)
    add("converter/", getattr(table.values, "converter", None), _CONVERTER)
    if isinstance(table.values, TermSamples):
        add("parts/", table.values, _PARTS)
        add("parts/means/", table.values.means, _MEANS | {"constant_weights": "site"})
    elif isinstance(table.values, PatchSamples):
        add("patches/", table.values, _PATCHES | _COMPONENT_MEANS)
    else:
        arrays["adjustment"] = table.values, f"{_NET}, realization"
    return arrays


def _check_finite(table: Table) -> None:
    for name, (values, _) in _arrays(table).items():
        if (
            name != "sites/vs30"
            and not name.startswith("budget/")
            and not np.isfinite(values).all()
        ):
            raise InputError(
                f"{table.name} has non-finite values (NaN or infinity) in {name}. "
                "Rebuild it from its model, or correct the imported files."
            )


def _patches_fit(table: Table, patches: PatchSamples) -> bool:
    bands, sites, count, channels, realizations = patches.path.shape
    pointers = (
        (patches.patch, (table.grid.nodes,), count),
        (patches.mean_patch, (table.grid.nodes,), patches.means.shape[3]),
        (patches.source_point, (sites, count), patches.source.shape[1]),
        (patches.mean_point, patches.means.shape[2:4], patches.spreading_means.shape[2]),
    )
    return (
        (sites, channels, realizations) == (len(table.sites), ATTENUATION + 1, table.realizations)
        and (patches.converter is not None or bands == len(table.imts))
        and patches.means.shape[:3] == (bands, len(patches.backbones), sites)
        and all(to.shape == shape and 0 <= to.min() <= to.max() < n for to, shape, n in pointers)
    )


def _has_right_shape(table: Table) -> bool:
    grid, values, site_count = table.grid, table.values, len(table.sites)
    if len(grid.west) != site_count:
        return False
    if isinstance(values, TermSamples):
        by_site = site_count, len(values.covariates), table.realizations
        return values.site.shape[1:] == by_site and values.source.shape[2] == grid.nodes
    if isinstance(values, PatchSamples):
        return _patches_fit(table, values)
    net = len(table.imts), site_count, grid.rows, grid.columns, table.coefficients
    mean_fits = table.mean is None or table.mean.shape == net
    return values.shape == (*net, table.realizations) and mean_fits


def _has_valid_averaging(table: Table) -> bool:
    converter = table.values.converter if isinstance(table.values, Samples) else None
    if converter is None:
        return True
    if converter.averaging is None:
        return converter.imt_count == len(table.imts)
    has_shape = converter.averaging.shape == (len(table.imts), len(converter.offset))
    return has_shape and np.allclose(converter.averaging.sum(axis=1), 1)


def _has_valid_response(table: Table) -> bool:
    anchor, response, converter = table.anchor, table.site_response, None
    by_site = len(table.imts), len(table.sites)
    if isinstance(table.values, Samples):
        converter = table.values.converter
    if converter is None:
        return anchor is None and response is None
    if response and response.deviations.shape != (*by_site, table.realizations):
        return False
    return anchor is None or (
        anchor.shift.shape == (*by_site, len(anchor.site_magnitudes), table.realizations)
        and anchor.variance.shape == (*converter.weights.shape[:3], len(converter.offset))
        and table.values.means is not None  # type: ignore[union-attr]
    )


def _has_valid_sigma(table: Table) -> bool:
    sigma = table.sigma
    shapes = [(len(table.imts), sites, len(sigma.magnitudes)) for sites in (1, len(table.sites))]
    if sigma.kind not in (SPLIT, TOTAL, BACKBONE) or sigma.phi.shape not in shapes:
        return False
    return sigma.kind == BACKBONE or bool(sigma.phi.min() > 0 and sigma.tau.min() >= 0)


def _check_consistent(table: Table) -> None:
    checks = {
        "the adjustments' shape": _has_right_shape(table),
        "the averaging over periods": _has_valid_averaging(table),
        "the anchor or the site response": _has_valid_response(table),
        "sigma": _has_valid_sigma(table),
        "the look-up": table.lookup in (CLOSEST, HYPOCENTRE),
        "the interpolation": table.interpolation in (NEAREST, BILINEAR),
        "the sum of the weights": abs(table.weights.sum() - 1) < 1e-6,
    }
    for what, passed in checks.items():
        if not passed:
            raise InputError(f"{table.name} is inconsistent: {what} is wrong. Rebuild it.")


def _describe(table: Table) -> dict[str, Any]:
    settings = {name: getattr(table, name) for name in _SETTINGS}
    grid = {name: getattr(table.grid, name) for name in ("lon_step", "lat_step", "columns", "rows")}
    units = {"adjustment": "natural logarithm", "position": "degrees", "vs30": "m/s"}
    description: dict[str, Any] = settings | {
        "imts": table.imts,
        "units": units | {imt: imts.unit(imt) for imt in table.imts},
        "grid": grid,
        "sigma": table.sigma.kind,
        "covariates": table.covariates,
    }
    if isinstance(samples := table.values, TermSamples):
        description["parts"] = {
            "covariates": samples.covariates,
            "source_channels": samples.source_coefficients,
            "cells": asdict(samples.box) if samples.box else None,
        }
        if samples.follows_ruptures:
            description["parts"]["follows_ruptures"] = True
    if isinstance(samples, PatchSamples):
        description["patches"] = {"backbones": samples.backbones, "path_unit": samples.path_unit}
    if anchor := table.anchor:
        description["anchor"] = {"cell_size": anchor.cell_size, "sets_sigma": anchor.sets_sigma}
    return description


def write_table(table: Table, path: PathLike) -> None:
    """Write a table atomically."""
    _check_finite(table)
    _check_consistent(table)
    with hdf5.create(path, hdf5.TABLE, _describe(table)) as file:
        for name, (values, axes) in _arrays(table).items():
            hdf5.put(file, name, values, axes, pack=name.startswith("parts/"))
        for name, data in table.backbone_files.items():
            hdf5.put(
                file, f"backbone_files/{name}", np.frombuffer(data, np.uint8), "byte", pack=True
            )


def _get_all(group: h5py.Group, names: Iterable[str]) -> dict[str, Any]:
    return {name: hdf5.get(group, name) for name in names}


def _get_present(group: h5py.Group, names: Iterable[str]) -> dict[str, Any]:
    return _get_all(group, [name for name in names if name in group])


def _get_additions(file: h5py.File, description: dict[str, Any]) -> dict[str, Any]:
    """Return the optional fields of a table that are groups in its file."""
    found: dict[str, Any] = {}
    if "anchor" in description:
        found["anchor"] = Anchor(**_get_all(file["anchor"], _ANCHOR), **description["anchor"])
    if "site_response" in file:
        found["site_response"] = SiteResponse(**_get_all(file["site_response"], _SITE_RESPONSE))
    if "budget" in file:
        found["budget"] = Budget(**_get_present(file["budget"], _BUDGET))
    return found


def _get_values(
    file: h5py.File, description: dict[str, Any], grid: Grid, sites: Sites
) -> np.ndarray | Samples:
    converter = None
    if "converter" in file:
        converter = Converter(**_get_present(file["converter"], _CONVERTER))
    if patches := description.get("patches"):
        return PatchSamples(
            grid=grid,
            sites=sites,
            backbones=tuple(patches["backbones"]),
            path_unit=patches["path_unit"],
            converter=converter,
            **_get_present(file["patches"], _PATCHES | _COMPONENT_MEANS),
        )
    if not (parts := description.get("parts")):
        return hdf5.get(file, "adjustment")
    samples = TermSamples(
        grid=grid,
        sites=sites,
        covariates=tuple(parts["covariates"]),
        source_coefficients=tuple(parts["source_channels"]),
        box=CellBox(**parts["cells"]) if parts["cells"] else None,
        converter=converter,
        follows_ruptures=parts.get("follows_ruptures", False),
        **_get_all(file["parts"], _PARTS),
    )
    if "means" not in file["parts"]:
        return samples
    means = _get_all(file["parts/means"], _MEANS)
    means |= _get_present(file["parts/means"], ["constant_weights"])
    return replace(samples, means=replace(samples, converter=None, **means))


def parse_table(data: bytes, name: PathLike) -> Table:
    """Read a table from a file's bytes, and check it."""
    with hdf5.opened(data, name, hdf5.TABLE) as (file, description):
        sites = Sites(**_get_all(file["sites"], _SITES))
        grid = Grid(**_get_all(file["grid"], _GRID), **description["grid"])
        files, places = file.get("backbone_files", {}), file.get("places", {})
        table = Table(
            imts=tuple(description["imts"]),
            sites=sites,
            grid=grid,
            values=_get_values(file, description, grid, sites),
            weights=hdf5.get(file, "weights"),
            sigma=Sigma(description["sigma"], **_get_all(file["sigma"], _SIGMA)),
            covariates=tuple(description["covariates"]),
            backbone_files={key: hdf5.get(files, key).tobytes() for key in files},
            places=_get_all(places, places),
            name=str(name),
            **_get_present(file, _OPTIONAL),
            **_get_additions(file, description),
            **{setting: description[setting] for setting in _SETTINGS},
        )
        _check_finite(table)
        _check_consistent(table)
        if not seal.is_on(data):
            checks = cross_checks(table, description)
            unsealed.check_description(description, _describe(table), checks)
        return table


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
