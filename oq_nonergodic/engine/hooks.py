"""What we add to the engine's functions while it runs, under plain `oq` too.

Each hook leaves a GSIM, a tree or a job without our branches as the engine would. Only the first
is in place from the start; the others wait until a process holds one of our branches.
"""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

from oq_nonergodic.engine.nesting import TABLE_ARGUMENT, edited, is_ours, names_a_table, ours_in

Function = Callable[..., Any]
_hooked: set[tuple[Any, str]] = set()


def _hook(owner: Any, name: str, wrap: Callable[[Function], Function]) -> None:
    if (owner, name) not in _hooked:
        _hooked.add((owner, name))
        stock = getattr(owner, name)
        setattr(owner, name, functools.wraps(stock)(wrap(stock)))


def _by_contents(text: str, folder: str) -> tuple[str, list[Any]]:
    """Return a GSIM's text with each table's label for its path, and the tables.

    A label finds its table for as long as something holds that table.
    """
    from oq_nonergodic.engine.shared import open_table

    tables = []

    def relabel(arguments: dict[str, Any]) -> None:
        tables.append(open_table(os.path.join(folder, str(arguments[TABLE_ARGUMENT]))))
        arguments[TABLE_ARGUMENT] = tables[-1].label

    return edited(text, relabel), tables


def _resolving_tables(stock: Function) -> Function:
    """The engine resolves only the outermost GSIM's files against the tree's folder."""
    from openquake.hazardlib.valid import to_toml

    def gsim(value: Any, basedir: str = "") -> Any:
        if not names_a_table(text := to_toml(value)):
            return stock(value, basedir)
        text, _held = _by_contents(text, basedir)
        built = stock(text, basedir)
        built._toml = text  # the engine would cut a label to its base name
        return built

    return gsim


def _storing_tables(stock: Function) -> Function:
    """The engine keeps in a datastore only the outermost GSIM's files."""

    def to_hdf5(tree: Any) -> Any:
        wrappers = [b.gsim for b in tree.branches if not is_ours(b.gsim) and ours_in(b.gsim)]
        for wrapper in wrappers:
            wrapper._toml = _by_contents(wrapper._toml, "")[0]  # collapsing writes whole paths
            if TABLE_ARGUMENT in wrapper.kwargs:
                wrapper.kwargs[TABLE_ARGUMENT] = ours_in(wrapper)[0].shared.path()
        branches, attributes = stock(tree)
        for gsim in ours_in(wrappers):
            attributes[f"{TABLE_ARGUMENT}:{gsim.shared.label}"] = gsim.shared.data
        return branches, attributes

    return to_hdf5


def _listing_tables(stock: Function) -> Function:
    """The engine's checksum, cache and zip miss a table in ``gsim =`` or in an inline table."""
    from oq_nonergodic.engine.inputs import tables_of

    return lambda oqparam: sorted({*stock(oqparam), *tables_of(oqparam)})


def _recording_inputs(stock: Function) -> Function:
    """Keep in the datastore what a later report needs to recognize the job."""
    from oq_nonergodic.engine.inputs import Inputs, tables_of

    def get_checksum32(oqparam: Any, h5: Any = None) -> int:
        if h5 and tables_of(oqparam):
            Inputs.of(oqparam).record(h5)
        return stock(oqparam, h5)

    return get_checksum32


def _checking_sites(stock: Function) -> Function:
    """Stop a job whose sites the engine has misnumbered, before it computes."""
    from oq_nonergodic.engine.inputs import tables_of
    from oq_nonergodic.engine.numbering import check_numbering

    def read_sites(calculator: Any) -> None:
        stock(calculator)
        oq, sites = calculator.oqparam, getattr(calculator, "sitecol", None)
        if oq.override_vs30 and sites and tables_of(oq):
            check_numbering(sites.complete.array, oq.inputs["job_ini"])

    return read_sites


def on_registration() -> None:
    """Add the hook that must precede the first of our branches."""
    from openquake.hazardlib import valid

    _hook(valid, "gsim", _resolving_tables)


def on_use() -> None:
    """Add the other hooks."""
    from openquake.hazardlib.contexts import ContextMaker
    from openquake.hazardlib.gsim_lt import GsimLogicTree

    from oq_nonergodic.engine.closest import with_true_closest_points

    _hook(ContextMaker, "genctxs", with_true_closest_points)
    _hook(GsimLogicTree, "__toh5__", _storing_tables)
    if readinput := sys.modules.get("openquake.commonlib.readinput"):
        _hook(readinput, "get_input_files", _listing_tables)
        _hook(readinput, "get_checksum32", _recording_inputs)
    calculators = sys.modules.get("openquake.calculators.base")
    if hasattr(calculator := getattr(calculators, "HazardCalculator", None), "_read_risk3"):
        _hook(calculator, "_read_risk3", _checking_sites)
