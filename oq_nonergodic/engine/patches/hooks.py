"""What we add to the engine's functions while it runs, under plain `oq` too.

Each hook leaves a GSIM, a tree or a job without our branches as the engine would. Three are in
place from the start, to recognize those; the others wait until a process holds one of our branches.
"""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import Any

import toml

from oq_nonergodic import notices
from oq_nonergodic.engine import switch
from oq_nonergodic.engine.gsim.nesting import (
    BACKBONE_ARGUMENT,
    OUR_NAME,
    TABLE_ARGUMENT,
    edited,
    gsim_text,
    is_ours,
    names_a_table,
    ours_in,
)
from oq_nonergodic.engine.simulations import MEAN_LOSS_CURVES

Function = Callable[..., Any]
_hooked: set[tuple[Any, str]] = set()


def _hook(owner: Any, name: str, wrap: Callable[[Function], Function]) -> None:
    if (owner, name) not in _hooked:
        stock = getattr(owner, name)
        _hooked.add((owner, name))
        hooked = functools.wraps(stock)(wrap(stock))
        setattr(owner, name, staticmethod(hooked) if inspect.ismethod(stock) else hooked)


def _by_contents(text: str, folder: str) -> tuple[str, list[Any]]:
    """Return a GSIM's text with the label of each file of ours for its path, and their holders.

    A label finds its file for as long as something holds that file.
    """
    from oq_nonergodic.engine.gsim.cache import named_backbone, open_table

    held: list[Any] = []

    def relabel(arguments: dict[str, Any]) -> None:
        table = open_table(os.path.join(folder, str(arguments[TABLE_ARGUMENT])))
        arguments[TABLE_ARGUMENT] = table.label
        held.append(table)
        if BACKBONE_ARGUMENT in arguments:
            backbone = named_backbone(arguments[BACKBONE_ARGUMENT], folder)
            arguments[BACKBONE_ARGUMENT] = {backbone.name: backbone.arguments}
            held.append(backbone)

    return edited(text, relabel), held


def _resolving_tables(stock: Function) -> Function:
    """The engine resolves only the outermost GSIM's files against the tree's folder."""
    from openquake.hazardlib.valid import to_toml

    def gsim(value: Any, basedir: str = "") -> Any:
        if not names_a_table(text := to_toml(value)):
            return stock(value, basedir)
        text, _held = _by_contents(text, basedir)
        built = stock(text, basedir)
        built._toml = text  # the engine would cut a label to its base name
        if not is_ours(built):  # it supplies undeclared site parameters only one level down
            needed = (ours.backbone.site_parameters for ours in ours_in(built))
            built.REQUIRES_SITES_PARAMETERS = set(built.REQUIRES_SITES_PARAMETERS).union(*needed)
        return built

    return gsim


def _modifying(stock: Function) -> Function:
    """The engine nests a GSIM by editing its text, which fails if that has sections."""
    from openquake.hazardlib import valid

    def modified_gsim(gmpe: Any, **changes: Any) -> Any:
        if not ours_in(gmpe):
            return stock(gmpe, **changes)
        return valid.gsim(gsim_text("ModifiableGMPE", {"gmpe": toml.loads(str(gmpe)), **changes}))

    return modified_gsim


def _expanding(stock: Function) -> Function:
    """Turn each branch with ``realization = "all"`` into one for each realization."""

    def read(tree: Any, *arguments: Any, **keywords: Any) -> None:
        stock(tree, *arguments, **keywords)
        if any(OUR_NAME in str(branch.gsim) for branch in tree.branches):
            from oq_nonergodic.engine.product import expand

            expand(tree)

    return read


def _storing_tables(stock: Function) -> Function:
    """The engine keeps in a datastore only the outermost GSIM's files, and reads each anew."""

    def to_hdf5(tree: Any) -> Any:
        gsims = [branch.gsim for branch in tree.branches]
        for wrapper in (gsim for gsim in gsims if not is_ours(gsim) and ours_in(gsim)):
            wrapper._toml = _by_contents(wrapper._toml, "")[0]  # collapsing writes whole paths
            if TABLE_ARGUMENT in wrapper.kwargs:
                wrapper.kwargs[TABLE_ARGUMENT] = ours_in(wrapper)[0].shared.path()
        values = tree.values
        try:
            tree.values = {trt: [g for g in one if not is_ours(g)] for trt, one in values.items()}
            branches, attributes = stock(tree)
        finally:
            tree.values = values
        for gsim in ours_in(gsims):
            for file in (gsim.shared, *(gsim.named.held if gsim.named else ())):
                attributes[f"{TABLE_ARGUMENT}:{file.label}"] = file.data
        return branches, attributes

    return to_hdf5


def _matching_labels(stock: Function) -> Function:
    """Tie the regions in the tree of each site label."""
    from oq_nonergodic.engine.matched import match_together

    def read_dict(*arguments: Any, **keywords: Any) -> dict[str, Any]:
        trees = stock(*arguments, **keywords)
        if not switch.is_stock():
            match_together(list(trees.values()))
        return trees

    return read_dict


def _matching_regions(stock: Function) -> Function:
    """Tie the regions in a job's tree."""
    from oq_nonergodic.engine.jobs.inputs import labelled_trees
    from oq_nonergodic.engine.matched import match, match_together
    from oq_nonergodic.engine.trees.independent_regions import UNLIKE_LABELS

    def get_gsim_lt(oq: Any, *arguments: Any, **keywords: Any) -> Any:
        tree = stock(oq, *arguments, **keywords)
        if switch.is_stock() or not ours_in([branch.gsim for branch in tree.branches]):
            return tree
        if labelled := labelled_trees(oq, list(tree.values)):
            if not match_together([tree, *labelled.values()]):
                notices.give_in_engine(UNLIKE_LABELS)
            return tree
        return match(tree)

    return get_gsim_lt


def _allowing_the_equator(stock: Function) -> Function:
    """The engine refuses a required site parameter that is zero everywhere, even a coordinate."""

    def check_gsims(oq: Any, gsims: Any) -> None:
        stock(oq, gsims)
        if ours_in(list(gsims)):
            oq.req_site_params -= {"lon", "lat"}

    return check_gsims


def _listing_tables(stock: Function) -> Function:
    """The engine's checksum, cache and zip miss a table in ``gsim =`` or in an inline table.

    A converted job's records go into its zip too, so that it is checked wherever it runs.
    """
    from oq_nonergodic.engine.jobs.inputs import conversion_records, tables_of

    def get_input_files(oqparam: Any) -> list[str]:
        tables = tables_of(oqparam)
        return sorted({*stock(oqparam), *tables, *(conversion_records(oqparam) if tables else ())})

    return get_input_files


def _recording_inputs(stock: Function) -> Function:
    """Keep in the datastore what a later report needs to recognize the job."""
    from oq_nonergodic.engine.jobs import run_notices
    from oq_nonergodic.engine.jobs.inputs import Inputs, tables_of

    def get_checksum32(oqparam: Any, h5: Any = None) -> int:
        if h5 and tables_of(oqparam):
            Inputs.of(oqparam).record(h5)
            run_notices.record(h5, run_notices.at_the_start(oqparam))
        return stock(oqparam, h5)

    return get_checksum32


def _checking_sites(stock: Function) -> Function:
    """Stop a job whose sites the engine has misnumbered, before it computes."""
    from oq_nonergodic.engine.jobs.inputs import tables_of
    from oq_nonergodic.engine.trees.numbering import check_numbering

    def read_sites(calculator: Any) -> None:
        stock(calculator)
        oq, sites = calculator.oqparam, getattr(calculator, "sitecol", None)
        if oq.override_vs30 and sites and tables_of(oq):
            check_numbering(sites.complete.array, oq.inputs["job_ini"])

    return read_sites


def _counting_columns(stock: Function) -> Function:
    """The engine numbers the branches of all its source groups in 16 bits, and does not check."""
    from oq_nonergodic.engine.trees.numbering import check_branch_count

    def get_gids(tree: Any, *arguments: Any) -> Any:
        numbers = stock(tree, *arguments)
        if ours_in([branch.gsim for branch in tree.gsim_lt.branches]):
            check_branch_count(sum(map(len, numbers)))
        return numbers

    return get_gids


def _enlarging_batches(stock: Function) -> Function:
    """The engine divides its batches of ruptures by the number of branches, which ours share."""

    def start(rate_maker: Any, maker: Any, *arguments: Any, **keywords: Any) -> None:
        stock(rate_maker, maker, *arguments, **keywords)
        if hasattr(maker, "start_result"):
            rate_maker.maxsize = maker.start_result()

    return start


def _renewing_distances(stock: Function) -> Function:
    """The engine keeps the distances to a multi-fault source's sections when the sites change.

    They do from tile to tile, and a hundred branches bring on tiles a hundred times sooner.
    """

    def build_dparam(maker: Any, source: Any, sites: Any) -> None:
        if getattr(maker, "measured_sites", None) != sites.sids.tobytes():
            maker.dparam, maker.measured_sites = {}, sites.sids.tobytes()
        stock(maker, source, sites)

    return build_dparam


def _choosing_calculators(stock: Function) -> Function:
    """Check a job that names or inherits our branches, and give it our calculators."""

    def start(calculator: Any, oq: Any, *arguments: Any, **keywords: Any) -> None:
        if "gmfs" in getattr(oq, "inputs", ()):
            from oq_nonergodic.engine.starting.fields import check_imported

            check_imported(oq)
        names_tables = _names_our_branch(oq)
        if not (names_tables or _inherits_our_branches(oq)):
            stock(calculator, oq, *arguments, **keywords)
            return
        from oq_nonergodic.engine.fast.calculator import take_over
        from oq_nonergodic.engine.jobs import run_notices
        from oq_nonergodic.engine.starting.checks import check_job

        on_use()
        warnings = check_job(oq, names_tables)
        if names_tables:
            take_over(calculator, oq)
        else:  # or it inherits a parent's `gsim =`, and looks for that table in its own folder
            vars(oq).setdefault("gsim", oq.gsim)
        stock(calculator, oq, *arguments, **keywords)
        if warnings is not None:
            run_notices.record(calculator.datastore.hdf5, warnings)

    return start


def _inherits_our_branches(oq: Any) -> bool:
    if not getattr(oq, "hazard_calculation_id", None):
        return False
    from oq_nonergodic.engine.starting.parent import has_our_ancestor

    try:
        return has_our_ancestor(oq)
    except Exception:  # the job may not be ours, and the engine will say what is wrong with it
        return False


def _names_our_branch(oq: Any) -> bool:
    try:
        with open(os.path.join(oq.base_path, oq.inputs["gsim_logic_tree"]), "rb") as tree:
            text = tree.read().replace(b"\0", b"").decode("latin-1")  # UTF-16 too
    except (AttributeError, KeyError, OSError):
        text = str(getattr(oq, "gsim", ""))
    if not names_a_table(text):
        return False
    from oq_nonergodic.engine.jobs.inputs import branch_tables

    return bool(branch_tables(oq))  # not those in comments


def on_registration() -> None:
    """Add the hooks that must precede the first of our branches."""
    from openquake.hazardlib import valid
    from openquake.hazardlib.gsim_lt import GsimLogicTree

    _hook(valid, "gsim", _resolving_tables)
    _hook(GsimLogicTree, "__init__", _expanding)


def on_calculators() -> None:
    """Add the hook that must precede the first job, and the export that our risk jobs have."""
    from openquake.calculators.base import BaseCalculator
    from openquake.calculators.export import DISPLAY_NAME, export

    _hook(BaseCalculator, "__init__", _choosing_calculators)
    export.add((MEAN_LOSS_CURVES, "csv"))(_export_loss_curves)
    DISPLAY_NAME[MEAN_LOSS_CURVES] = "Loss Curves at the Mean Rate"


def _export_loss_curves(key: tuple[str, str], store: Any) -> list[str]:
    from oq_nonergodic.engine.simulations import loss_curves

    return loss_curves.export(key, store)


def on_use() -> None:
    """Add the other hooks, to those of the engine's modules that are loaded."""
    _add_hooks(len(sys.modules))


@functools.lru_cache(maxsize=1)
def _add_hooks(_modules_loaded: int) -> None:
    from openquake.hazardlib import contexts, valid
    from openquake.hazardlib.calc.gmf import GmfComputer
    from openquake.hazardlib.gsim_lt import GsimLogicTree
    from openquake.hazardlib.logictree import FullLogicTree, SourceModelLogicTree

    from oq_nonergodic.engine.patches import closest_points, conditional_spectra, locations
    from oq_nonergodic.engine.simulations import loss_curves, marginal
    from oq_nonergodic.engine.starting import fields

    _hook(valid, "modified_gsim", _modifying)
    _hook(contexts.ContextMaker, "__init__", closest_points.with_columns)
    _hook(contexts.ContextMaker, "genctxs", closest_points.for_other_ruptures)
    if hasattr(contexts.ContextMaker, "_build_dparam"):  # engine 3.23 keeps no distances
        _hook(contexts.ContextMaker, "_build_dparam", _renewing_distances)
    _hook(contexts, "_get_ctx_planar", closest_points.for_point_sources)
    rate_maker = getattr(contexts, "RmapMaker", None) or contexts.PmapMaker  # engine 3.23
    _hook(rate_maker, "__init__", _enlarging_batches)
    _hook(FullLogicTree, "get_gids", _counting_columns)
    _hook(GmfComputer, "_compute", marginal.with_a_realization_for_each_event)
    if hasattr(SourceModelLogicTree, "trivial"):  # engine 3.23 has no source_model_file
        _hook(SourceModelLogicTree, "trivial", locations.with_spaces_in_folders)
    _hook(GsimLogicTree, "__toh5__", _storing_tables)
    _hook(GsimLogicTree, "read_dict", _matching_labels)
    if validation := sys.modules.get("openquake.commonlib.oqvalidation"):
        _hook(validation.OqParam, "check_gsims", _allowing_the_equator)
    if readinput := sys.modules.get("openquake.commonlib.readinput"):
        _hook(readinput, "get_gsim_lt", _matching_regions)
        _hook(readinput, "get_input_files", _listing_tables)
        _hook(readinput, "get_checksum32", _recording_inputs)
    if hasattr(spectra := sys.modules.get(conditional_spectra.MODULE), "_apply_weights"):
        _hook(spectra, "_apply_weights", conditional_spectra.normalizing)
        _hook(spectra, "compute_cs", conditional_spectra.checking)
    if hasattr(getters := sys.modules.get("openquake.calculators.getters"), "map_getters"):
        _hook(getters, "map_getters", locations.with_only_rates)
    if hasattr(risk := sys.modules.get("openquake.calculators.post_risk"), "build_store_agg"):
        _hook(risk, "build_store_agg", loss_curves.storing)
    calculators = sys.modules.get("openquake.calculators.base")
    if hasattr(calculator := getattr(calculators, "HazardCalculator", None), "_read_risk3"):
        on_calculators()
        _hook(calculator, "_read_risk3", _checking_sites)
        _hook(calculators, "create_gmf_data", fields.marking)
