"""What a results folder keeps of its calculation: all that a report needs, on any machine."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from oq_nonergodic.engine.gsim.cache import SharedFile, share
from oq_nonergodic.errors import InputError
from oq_nonergodic.hazard.contributions import Contributions
from oq_nonergodic.hazard.result import NOT_DISAGGREGATED, Hazard, SitePaths
from oq_nonergodic.io import hdf5
from oq_nonergodic.io.files import PathLike, read_bytes

FILE = "hazard.hdf5"
_CURVES = "site, imt, level"
_ARRAYS = {
    "levels": "imt, level",
    "rates": "site, path, imt, level",
    "weights": "path",
    "table": "path",
    "realization": "path",
}
_OPTIONAL = {"ergodic": _CURVES, "engine_mean": _CURVES, "varying_weights": "site, path, imt"}
_SITE_PATHS = {"table": "site, path", "realization": "site, path", "reads": "site, table"}
_CONTRIBUTIONS = {
    "ln_levels": "imt, level",
    "by_scenario": f"{_CURVES}, curve, magnitude, distance",
    "by_place": f"{_CURVES}, curve, distance, azimuth",
    "moments": f"{_CURVES}, curve, moment",
    "coverage": f"{_CURVES}, coverage",
    "stages": f"{_CURVES}, stage",
}
_TOO_OLD = (
    "the results folder comes from an earlier release; run the job again, or give its datastore"
)


def is_in(folder: Path) -> bool:
    """Tell whether a folder holds an archive."""
    return (folder / FILE).is_file()


def _put_frame(file: h5py.File, name: str, frame: pd.DataFrame, axis: str) -> None:
    file.require_group(name)
    for column, values in frame.items():
        if not pd.api.types.is_numeric_dtype(values):
            values = values.map(lambda x: x.decode(errors="replace") if isinstance(x, bytes) else x)
        hdf5.put(file, f"{name}/{column}", values.to_numpy(), axis)


def _get_frame(group: h5py.Group) -> pd.DataFrame:
    return pd.DataFrame({name: hdf5.get(group, name) for name in group})


def write_result(hazard: Hazard, path: PathLike) -> None:
    """Write one calculation's curves, tables, contributions and sample of ruptures."""
    (about,) = hazard.calculations
    description = {
        "imts": hazard.imts,
        "calculation": about | {"datastore": str(about["datastore"])},
        "tables": [{"name": shared.name, "sha256": shared.digest} for shared in hazard.tables],
        "notes": hazard.notes,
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
            for name, axes in _CONTRIBUTIONS.items():
                values = getattr(hazard.contributions, name)
                hdf5.put(file, f"contributions/{name}", values, axes, pack=True)
        _put_frame(file, "sites", hazard.sites, "site")
        for shared in hazard.tables:
            hdf5.put(file, f"tables/{shared.digest}", np.frombuffer(shared.data, np.uint8), "byte")
        for digest, rows in (hazard.ruptures or {}).items():
            _put_frame(file, f"ruptures/{digest}", rows, "rupture and site")


def write_archive(hazard: Hazard, folder: Path) -> None:
    """Keep one calculation in a results folder."""
    write_result(hazard, folder / FILE)


def _get_table(file: h5py.File, name: str, sha256: str) -> SharedFile:
    shared = share(name, hdf5.get(file["tables"], sha256).tobytes())
    if shared.digest != sha256:
        raise InputError(f"The copy of {name} in {FILE} is damaged. Copy the folder again.")
    return shared


def _get_site_paths(file: h5py.File) -> SitePaths | None:
    if "site_paths" not in file:
        return None
    return SitePaths(**{name: hdf5.get(file["site_paths"], name) for name in _SITE_PATHS})


def _get_contributions(file: h5py.File) -> Contributions | None:
    if "contributions" not in file:
        return None
    return Contributions(**{name: hdf5.get(file["contributions"], name) for name in _CONTRIBUTIONS})


def parse_result(data: bytes, name: PathLike) -> Hazard:
    """Read a calculation from the bytes that `write_result` wrote."""
    with hdf5.opened(data, name, hdf5.RESULTS) as (file, description):
        about = description["calculation"]
        about.setdefault("amplification", {})  # version 1 lacks these two
        about.setdefault("imt_weights", False)
        about.setdefault(NOT_DISAGGREGATED, _TOO_OLD)  # and version 2 this
        return Hazard(
            sites=_get_frame(file["sites"]),
            imts=tuple(description["imts"]),
            tables=tuple(_get_table(file, **table) for table in description["tables"]),
            calculations=(about | {"datastore": Path(about["datastore"])},),
            notes=tuple(description["notes"]),
            ruptures={key: _get_frame(rows) for key, rows in file.get("ruptures", {}).items()},
            levels=hdf5.get(file, "levels"),
            rates=hdf5.get(file, "rates"),
            weights=hdf5.get(file, "weights"),
            table=hdf5.get(file, "table"),
            realization=hdf5.get(file, "realization"),
            ergodic=hdf5.optional(file, "ergodic"),
            engine_mean=hdf5.optional(file, "engine_mean"),
            varying_weights=hdf5.optional(file, "varying_weights"),
            site_paths=_get_site_paths(file),
            contributions=_get_contributions(file),
        )


def read_archive(folder: Path) -> Hazard:
    """Read what `write_archive` kept."""
    return parse_result(read_bytes(folder / FILE, hdf5.MAX_RESULTS_BYTES), folder / FILE)
