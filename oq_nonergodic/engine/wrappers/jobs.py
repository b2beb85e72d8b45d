"""Wrappers of the functions that read and start a job.

Every program that imports the engine's calculators imports this module, so it imports little until
it has recognized a job with our branches.
"""

import os
import re
from collections.abc import Callable
from typing import Any

from oq_nonergodic import notices
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.gsim.nesting import names_a_table, ours_in
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.engine.simulations import MEAN_LOSS_CURVES

Stock = Callable[..., Any]


@patches.recognizer
def _mentions_a_table(oq: Any) -> bool:
    """Look for our GSIM in a job's text. Unlike parsing it, this cannot fail on a faulty job."""
    try:
        with open(os.path.join(oq.base_path, oq.inputs["gsim_logic_tree"]), "rb") as tree:
            text = tree.read().replace(b"\0", b"").decode("latin-1")  # UTF-16 too
    except (AttributeError, KeyError, OSError):
        text = str(getattr(oq, "gsim", ""))
    return names_a_table(re.sub(r"<!--.*?-->", "", text, flags=re.DOTALL))


def _names_our_branches(oq: Any) -> bool:
    if not _mentions_a_table(oq):
        return False
    from oq_nonergodic.engine.jobs.inputs import branch_tables

    return bool(branch_tables(oq))


def _tables_of(oq: Any) -> list[str]:
    if not _mentions_a_table(oq):
        return []
    from oq_nonergodic.engine.jobs.inputs import tables_of

    return tables_of(oq)


@patches.recognizer
def _inherits_our_branches(oq: Any) -> bool:
    if not getattr(oq, "hazard_calculation_id", None):
        return False
    from oq_nonergodic.engine.starting.parent import has_our_ancestor

    return has_our_ancestor(oq)


def _reads_our_fields(oq: Any) -> bool:
    """Look for our mark in a job's fields. Such a job builds no branch that could refuse it."""
    try:
        if "gmfs" not in getattr(oq, "inputs", ()):
            return False
        from oq_nonergodic.engine.starting.fields import marked_files

        return any(marked_files(oq))
    except Exception as error:  # the job may be ergodic, and must then go on
        text = (
            f"The gmfs_file could not be examined ({error!r}). If non-ergodic branches simulated "
            "it, make sure that this job counts the years of all their paths."
        )
        notices.give_in_engine(notices.Notice("fields-not-examined", text))
        return False


def _check_imported_fields(oq: Any) -> None:
    if _reads_our_fields(oq):
        from oq_nonergodic.engine.starting.fields import check_imported

        check_imported(oq)


def import_fields(stock: Stock, store: Any, oq: Any) -> Any:
    """Stand in for `start_calculator` where that is missing. Such a job builds no branch."""
    if patches.fault(catalogue.JOB_CHECK):
        _check_imported_fields(oq)
    return stock(store, oq)


def start_calculator(stock: Stock, calculator: Any, oq: Any, *arguments: Any) -> None:
    """Check a job that names or inherits our branches, and give it our calculators."""
    _check_imported_fields(oq)
    names_tables, inherits = _names_our_branches(oq), _inherits_our_branches(oq)
    if not (names_tables or inherits):
        stock(calculator, oq, *arguments)
        return
    from oq_nonergodic.engine.jobs import run_notices
    from oq_nonergodic.engine.starting.calculators import choose_calculator
    from oq_nonergodic.engine.starting.checks import check_job
    from oq_nonergodic.engine.starting.parent import record_parent

    found = check_job(oq, names_tables)
    if names_tables:
        choose_calculator(calculator, oq)
    else:  # or it inherits a parent's `gsim =`, and looks for that table in its own folder
        vars(oq).setdefault("gsim", oq.gsim)
    stock(calculator, oq, *arguments)
    if found is not None:
        run_notices.record(calculator.datastore.hdf5, found)
        record_parent(oq, calculator.datastore.hdf5)


def separate_jobs(stock: Stock, log: Any, *outcome: Any) -> Any:
    """As a job starts or ends, forget that an earlier one could not be examined."""
    patches.forget_unrecognized()
    return stock(log, *outcome)


def check_gsims(stock: Stock, oq: Any, gsims: Any) -> Any:
    """Allow a latitude or a longitude of zero. The engine takes all zeros for a missing value."""
    result = stock(oq, gsims)
    if ours_in(list(gsims)):
        oq.req_site_params -= {"lon", "lat"}
    return result


def list_inputs(stock: Stock, oq: Any) -> list[str]:
    """Add the tables to a job's checksum, cache and zip. The engine misses the nested ones.

    A converted job's records go into its zip too, so that it is checked wherever it runs.
    """
    if not (tables := _tables_of(oq)):
        return stock(oq)
    from oq_nonergodic.engine.jobs.inputs import conversion_records

    return sorted({*stock(oq), *tables, *conversion_records(oq)})


def record_inputs(stock: Stock, oq: Any, datastore: Any) -> int:
    """Keep in the datastore what a later report needs to recognize the job."""
    if datastore and _tables_of(oq):
        from oq_nonergodic.engine.jobs import run_notices
        from oq_nonergodic.engine.jobs.inputs import Inputs

        Inputs.of(oq).record(datastore)
        run_notices.record(datastore, run_notices.at_the_start(oq))
    return stock(oq, datastore)


def check_sites(stock: Stock, calculator: Any) -> Any:
    """Stop a job whose sites the engine has misnumbered, before it computes."""
    result = stock(calculator)
    oq, sites = calculator.oqparam, getattr(calculator, "sitecol", None)
    if _tables_of(oq) and oq.override_vs30 and sites:
        from oq_nonergodic.engine.numbering import check_numbering

        check_numbering(sites.complete.array, oq.inputs["job_ini"])
    return result


def _export_loss_curves(key: tuple[str, str], store: Any) -> list[str]:
    from oq_nonergodic.engine.simulations import loss_curves

    return loss_curves.export(key, store)


def add_export(exporters: Any) -> None:
    """Let `oq export` write the losses at the mean rate."""
    exporters.add((MEAN_LOSS_CURVES, "csv"))(_export_loss_curves)


def name_export(titles: dict[str, str]) -> None:
    """Give those losses a title in the engine's list of outputs."""
    titles[MEAN_LOSS_CURVES] = "Loss Curves at the Mean Rate"
