"""Wrappers that put a logic tree's tables in a datastore, and take them out again.

The engine keeps a GSIM's file as an attribute of the stored tree. That takes four more copies of a
table in memory whenever the tree is written or read. So each of our files is a dataset instead,
written once, and the tree's attribute only lists their labels. Earlier datastores have the
attributes, and so has a tree that is taken apart for anything but an HDF5 file.

Every program that imports the engine imports this module, so it imports little until it must.
"""

import json
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import h5py
import numpy as np

from oq_nonergodic.engine.gsim.nesting import TABLE_ARGUMENT, is_ours, ours_in
from oq_nonergodic.engine.wrappers.trees import Stock, has_our_branches, with_labels

#: The group that has the files by their labels, and the tree's attribute that lists its own.
FILES = "nonergodic_files"
_AS_ATTRIBUTE = f"{TABLE_ARGUMENT}:"
_being_written: ContextVar[h5py.File | None] = ContextVar("being_written", default=None)


def write_object(stock: Stock, file: h5py.File, path: str, value: Any) -> None:
    """Let `store_tree` know the file that a tree is going to."""
    token = _being_written.set(file)
    try:
        stock(file, path, value)
    finally:
        _being_written.reset(token)


def _stored(files: list[Any]) -> dict[str, Any]:
    """Write those files that the datastore lacks, and return the tree's attributes for all."""
    if (datastore := _being_written.get()) is None:
        return {_AS_ATTRIBUTE + file.label: file.data for file in files}
    for file in files:
        if (name := f"{FILES}/{file.label}") not in datastore:
            datastore.create_dataset(name, data=np.frombuffer(file.data, np.uint8))
    return {FILES: json.dumps([file.label for file in files])}


def store_tree(stock: Stock, tree: Any) -> Any:
    """Put each table in the datastore once.

    The engine would store only the outermost GSIM's files, and read them anew for every branch.
    """
    if not has_our_branches(tree):
        return stock(tree)
    gsims = [branch.gsim for branch in tree.branches]
    for outer in (gsim for gsim in gsims if not is_ours(gsim) and ours_in(gsim)):
        outer._toml = with_labels(outer._toml, "")[0]  # collapsing writes whole paths
        if TABLE_ARGUMENT in outer.kwargs:
            outer.kwargs[TABLE_ARGUMENT] = ours_in(outer)[0].table_file.path()
    values = tree.values
    try:
        tree.values = {trt: [g for g in one if not is_ours(g)] for trt, one in values.items()}
        branches, attributes = stock(tree)
    finally:
        tree.values = values
    files = dict.fromkeys(
        file
        for gsim in ours_in(gsims)
        for file in (gsim.table_file, *(gsim.named.held if gsim.named else ()))
    )
    return branches, attributes | _stored(list(files))


def _readers(attributes: Any) -> dict[str, Callable[[], bytes]]:
    """Return a function that reads each of a stored tree's files of ours, by its label."""

    def dataset(label: str) -> bytes:
        return h5py.Dataset(attributes._id).file[f"{FILES}/{label}"][()].tobytes()

    def attribute(label: str) -> bytes:
        return bytes(attributes[_AS_ATTRIBUTE + label])

    if FILES in attributes:
        return {label: partial(dataset, label) for label in json.loads(attributes[FILES])}
    labels = [one.removeprefix(_AS_ATTRIBUTE) for one in attributes if _AS_ATTRIBUTE in one]
    return {label: partial(attribute, label) for label in labels}


def restore_tree(stock: Stock, tree: Any, branches: Any, attributes: Any) -> None:
    """Read a stored tree, and those of its tables that this process does not hold already."""
    if not (readers := _readers(attributes)):
        return stock(tree, branches, attributes)
    from oq_nonergodic.engine.gsim.cache import stored_file

    held = {label: stored_file(label, read) for label, read in readers.items()}
    others = {name: attributes[name] for name in attributes if _AS_ATTRIBUTE not in name}
    renamed = {_AS_ATTRIBUTE + label: readers[label]() for label in held if not held[label]}
    return stock(tree, branches, others | renamed)
