"""A job that reads the fields of one of our simulations from a file (``gmfs_file``).

The engine pools the file's events on one path, and takes the years that they cover from the job
that reads them. After conversion they cover as many more years as there are realizations.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from oq_nonergodic.engine.jobs import run_notices
from oq_nonergodic.errors import InputError

#: The attribute that marks our ``gmf_data``, and goes with its export: whether all its events
#: have the same weight.
MARK = "nonergodic_equal_weights"


def mark(stock: Callable[..., Any], store: Any, *arguments: Any, **keywords: Any) -> Any:
    """Mark the group of fields that the engine creates, if our branches will simulate them."""
    result = stock(store, *arguments, **keywords)
    if run_notices.is_of_our_job(store) and "weights" in store:
        weights = store["weights"][:]
        store.hdf5["gmf_data"].attrs[MARK] = np.allclose(weights, weights[0], atol=0)
    return result


def marked_files(oq: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each gmfs_file that our branches simulated, with the attributes of its fields."""
    names = oq.inputs["gmfs"]
    for name in [names] if isinstance(names, str) else names:
        attributes = {}
        with suppress(OSError, KeyError), h5py.File(name, "r") as file:
            attributes = dict(file["gmf_data"].attrs)
        if MARK in attributes:
            yield name, attributes


def check_imported(oq: Any) -> None:
    """Refuse a job that would give the events in such a file the wrong rates."""
    for name, attributes in marked_files(oq):
        if not attributes[MARK]:
            raise InputError(
                f"{name} has the fields of non-ergodic paths with unequal weights, which the "
                "engine drops when it reads a gmfs_file. Run this job on that calculation with "
                "--hc, or sample its logic tree."
            )
        simulated, paths = attributes["effective_time"], oq.number_of_logic_tree_samples or 1
        assumed = (oq.investigation_time or 0) * oq.ses_per_logic_tree_path * paths
        if simulated and assumed and not np.isclose(simulated, assumed):
            raise InputError(
                f"{name} has non-ergodic fields of {simulated:,.0f} years, over all their paths, "
                f"and this job takes them for {assumed:,.0f}. Its rates and average losses would "
                f"be {simulated / assumed:.3g} times the right ones. Remove investigation_time and "
                "ses_per_logic_tree_path, and set risk_investigation_time: the engine then takes "
                "the years from the file."
            )
