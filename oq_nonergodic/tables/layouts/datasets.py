"""Moving a part of a table to and from the datasets of its HDF5 file."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

from oq_nonergodic.io import hdf5


class Dataset(NamedTuple):
    """An array to write, with the names of its axes.

    In those names a "channel" is a coefficient, and a "band" is an IMT at which terms were sampled.
    """

    values: np.ndarray
    axes: str
    is_compressed: bool = False


def datasets_of(
    holder: object, group: str, axes_by_name: Mapping[str, str], *, compress: bool = False
) -> dict[str, Dataset]:
    """Return an object's named arrays, by their names in the file. Absent ones are left out."""
    prefix = f"{group}/" if group else ""
    return {
        prefix + name: Dataset(values, axes, compress)
        for name, axes in axes_by_name.items()
        if (values := getattr(holder, name, None)) is not None
    }


def read_all(group: h5py.Group, names: Iterable[str]) -> dict[str, Any]:
    """Read the named arrays, all of which the file must have."""
    return {name: hdf5.get(group, name) for name in names}


def read_present(group: h5py.Group, names: Iterable[str]) -> dict[str, Any]:
    """Read those of the named arrays that the file has."""
    return read_all(group, [name for name in names if name in group])
