"""Two places for a job's files in which the engine would fail.

It splits the whole path of a ``source_model_file`` at spaces. And its WebUI unpacks a job into the
folder in which large calculations keep their rates, so a table there is taken for rates.
"""

import os
from collections.abc import Callable
from typing import Any

import h5py

from oq_nonergodic.engine.jobs import run_notices


def with_spaces_in_folders(stock: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``SourceModelLogicTree.trivial``, to name its one model from that model's folder."""

    def trivial(path: str, *arguments: Any, **keywords: Any) -> Any:
        tree = stock(path, *arguments, **keywords)
        if len(path.split()) > 1:
            for branch in tree.branches.values():
                branch.value = os.path.basename(path)
        return tree

    return trivial


def _holds_a_tasks_rates(path: str) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "_rates" in file and "oqparam" not in file  # and is no other calculation


def with_only_rates(stock: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``map_getters``, to pass over the job's own files beside those of its rates."""

    def map_getters(store: Any, *arguments: Any, **keywords: Any) -> Any:
        getters = stock(store, *arguments, **keywords)
        if getters and run_notices.are_kept(store.hdf5):
            datastore, *others = getters[0].filenames
            filenames = [datastore, *filter(_holds_a_tasks_rates, others)]
            for getter in getters:
                getter.filenames = filenames
        return getters

    return map_getters
