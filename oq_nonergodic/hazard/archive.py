"""The archive in a results folder: all that a report needs of a calculation, on any machine.

A folder with one calculation holds hazard.hdf5. Where a report combined several, each has an
archive with its weight, in combined/1, combined/2 and so on.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard import metadata
from oq_nonergodic.hazard.contributions import (
    COVERAGE,
    FALL_COLUMNS,
    OMISSION_COLUMNS,
    Contributions,
)
from oq_nonergodic.hazard.result import Hazard, SitePaths, metadata_of
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, make_folder, read_bytes
from oq_nonergodic.tables.layouts.datasets import read_present
from oq_nonergodic.tables.table_file import TableFile

FILE, _COMBINED = "hazard.hdf5", "combined"
_CURVES = "site, imt, level"
_ARRAYS = {
    "levels": "imt, level",
    "rates": "site, path, imt, level",
    "weights": "path",
    "table": "path",
    "realization": "path",
}
_OPTIONAL = dict.fromkeys(("ergodic", "engine_mean", "exact_mean"), _CURVES)
_OPTIONAL |= {"varying_weights": "site, path, imt"}
_SITE_PATHS = {"table": "site, path", "realization": "site, path", "reads": "site, table"}
_CONTRIBUTIONS = {
    "ln_levels": "imt, level",
    "by_scenario": f"{_CURVES}, curve, magnitude, distance",
    "by_place": f"{_CURVES}, curve, distance, azimuth",
    "moments": f"{_CURVES}, curve, moment",
    "coverage": f"{_CURVES}, coverage",
    "stages": f"{_CURVES}, stage",
    "marginal": _CURVES,
    "omissions": "row, level",
}
_CONTRIBUTION_FRAMES = {"omitted": OMISSION_COLUMNS, "falls": FALL_COLUMNS}


def _put_frame(file: h5py.File, name: str, frame: pd.DataFrame, axis: str) -> None:
    file.require_group(name)
    for column, values in frame.items():
        if not pd.api.types.is_numeric_dtype(values):
            values = values.map(lambda x: x.decode(errors="replace") if isinstance(x, bytes) else x)
        hdf5.put(file, f"{name}/{column}", values.to_numpy(), axis)


def _get_frame(group: h5py.Group) -> pd.DataFrame:
    return pd.DataFrame({name: hdf5.get(group, name) for name in group})


def _put_contributions(file: h5py.File, contributions: Contributions) -> None:
    if contributions.marginal is None:  # an older result, whose last coverages are unknown
        known = np.flatnonzero(~np.isnan(contributions.coverage).all(axis=(0, 1, 2)))
        coverage = contributions.coverage[..., : max(known, default=len(COVERAGE)) + 1]
        contributions = replace(contributions, coverage=coverage)
    for name, axes in _CONTRIBUTIONS.items():
        if (values := getattr(contributions, name)) is not None:
            hdf5.put(file, f"contributions/{name}", values, axes, pack=True)
    for name in _CONTRIBUTION_FRAMES:
        if (frame := getattr(contributions, name)) is not None:
            _put_frame(file, f"contributions/{name}", frame, "row")


def write_result(hazard: Hazard, path: PathLike) -> None:
    """Write one calculation's curves, tables, contributions and sample of ruptures."""
    (calculation,) = hazard.calculations
    description = {
        "imts": hazard.imts,
        "calculation": metadata.to_json(calculation),
        "tables": [{"name": table.name, "sha256": table.digest} for table in hazard.tables],
        "notes": notices.for_file(hazard.notes),
    }
    with hdf5.create(path, hdf5.RESULTS, description) as file:
        for name, axes in (_ARRAYS | _OPTIONAL).items():
            if (values := getattr(hazard, name)) is not None:
                hdf5.put(file, name, values, axes, pack=name == "varying_weights")
        if hazard.site_paths is not None:
            for name, axes in _SITE_PATHS.items():
                values = getattr(hazard.site_paths, name)
                hdf5.put(file, f"site_paths/{name}", values, axes, pack=True)
        if hazard.contributions is not None:
            _put_contributions(file, hazard.contributions)
        _put_frame(file, "sites", hazard.sites, "site")
        for table in hazard.tables:
            hdf5.put(file, f"tables/{table.digest}", np.frombuffer(table.data, np.uint8), "byte")
        for digest, rows in (hazard.ruptures or {}).items():
            _put_frame(file, f"ruptures/{digest}", rows, "rupture and site")


def _get_table(file: h5py.File, name: str, sha256: str) -> TableFile:
    data = hdf5.get(file["tables"], sha256).tobytes()
    if hashlib.sha256(data).hexdigest() != sha256:
        raise InputError(f"The copy of {name} in {FILE} is damaged. Copy the folder again.")
    return TableFile(sha256, name, data)


def _get_site_paths(file: h5py.File) -> SitePaths | None:
    if "site_paths" not in file:
        return None
    return SitePaths(**{name: hdf5.get(file["site_paths"], name) for name in _SITE_PATHS})


def _get_contributions(file: h5py.File) -> Contributions | None:
    if "contributions" not in file:
        return None
    group = file["contributions"]
    found = read_present(group, _CONTRIBUTIONS)
    for name, columns in _CONTRIBUTION_FRAMES.items():
        if name in group:
            found[name] = _get_frame(group[name])[list(columns)].astype(columns)
    lacking = [(0, 0)] * 3 + [(0, len(COVERAGE) - found["coverage"].shape[-1])]
    found["coverage"] = np.pad(found["coverage"], lacking, constant_values=np.nan)
    return Contributions(**found)


def parse_result(data: bytes, name: PathLike) -> Hazard:
    """Read a calculation from the bytes that `write_result` wrote."""
    with hdf5.opened(data, name, hdf5.RESULTS) as (file, description):
        optional: dict[str, Any] = {name: hdf5.optional(file, name) for name in _OPTIONAL}
        return Hazard(
            sites=_get_frame(file["sites"]),
            imts=tuple(description["imts"]),
            tables=tuple(_get_table(file, **table) for table in description["tables"]),
            calculations=(metadata.from_json(description["calculation"]),),
            notes=notices.restored(description["notes"]),
            ruptures={key: _get_frame(rows) for key, rows in file.get("ruptures", {}).items()},
            levels=hdf5.get(file, "levels"),
            rates=hdf5.get(file, "rates"),
            weights=hdf5.get(file, "weights"),
            table=hdf5.get(file, "table"),
            realization=hdf5.get(file, "realization"),
            **optional,
            site_paths=_get_site_paths(file),
            contributions=_get_contributions(file),
        )


def _numbered(folder: Path, number: int) -> Path:
    return folder / _COMBINED / str(number) / FILE


def archives_in(folder: Path) -> list[Path]:
    """Return the files that hold a folder's curves."""
    if (folder / FILE).is_file():
        return [folder / FILE]
    names = (path.parent.name for path in folder.glob(f"{_COMBINED}/*/{FILE}"))
    return [_numbered(folder, number) for number in sorted(map(int, filter(str.isdecimal, names)))]


def archive_names(count: int) -> list[str]:
    """Return the files that `write_archives` writes for so many calculations."""
    if count == 1:
        return [FILE]
    return [_numbered(Path(), number).as_posix() for number in range(1, count + 1)]


def write_archives(hazards: Sequence[Hazard], weights: np.ndarray, folder: Path) -> None:
    """Write alternative calculations to a results folder, each with its weight."""
    for hazard, weight, name in zip(hazards, weights, archive_names(len(hazards)), strict=True):
        (calculation,) = hazard.calculations
        weighted = replace(hazard, calculations=(metadata.with_weight(calculation, weight),))
        make_folder((folder / name).parent)
        write_result(weighted, folder / name)


def read_archives(folder: Path) -> tuple[list[Hazard], np.ndarray]:
    """Return the calculations in a results folder, and their weights."""
    paths = archives_in(folder)
    hazards = [parse_result(read_bytes(path, hdf5.MAX_RESULTS_BYTES), path) for path in paths]
    if paths == [folder / FILE]:
        return hazards, np.ones(1)
    weights = np.array([metadata_of(hazard)[0].weight for hazard in hazards])
    if abs(weights.sum() - 1) > 1e-12:
        raise InputError(
            f"The weights of the calculations in {folder / _COMBINED} add up to "
            f"{weights.sum():g}, so one is missing or does not belong. Copy the folder again."
        )
    return hazards, weights
