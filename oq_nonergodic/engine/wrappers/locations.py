"""Two places for a job's files in which the engine would fail.

It splits the whole path of a ``source_model_file`` at spaces. And its WebUI unpacks a job into the
folder in which large calculations keep their rates, so a table there is taken for rates.
"""

import os
from collections.abc import Callable
from typing import Any

import h5py

from oq_nonergodic.engine.jobs import run_notices


def name_from_folder(
    stock: Callable[..., Any], kind: type, path: str, *arguments: Any, **keywords: Any
) -> Any:
    """Make the tree of a lone source model name it without its folder, which may have spaces."""
    tree = stock(kind, path, *arguments, **keywords)
    if len(path.split()) > 1:
        for branch in tree.branches.values():
            branch.value = os.path.basename(path)
    return tree


def _holds_a_tasks_rates(path: str) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "_rates" in file and "oqparam" not in file  # and is no other calculation


def keep_only_rates(stock: Callable[..., Any], store: Any, *arguments: Any, **keywords: Any) -> Any:
    """Keep the engine from reading the job's own HDF5 files as if its tasks had written them."""
    getters = stock(store, *arguments, **keywords)
    if run_notices.is_of_our_job(store) and getters:
        datastore, *others = getters[0].filenames
        filenames = [datastore, *filter(_holds_a_tasks_rates, others)]
        for getter in getters:
            getter.filenames = filenames
    return getters
