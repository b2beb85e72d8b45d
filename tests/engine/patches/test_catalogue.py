"""The list of patches: it matches this engine, notices any change, and leaves nothing out."""

import ast
import importlib
import inspect
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest

import oq_nonergodic
from oq_nonergodic import InputError
from oq_nonergodic.engine import patches, replacing
from oq_nonergodic.engine.patches import applying, catalogue, inspection, settings
from oq_nonergodic.engine.patches.entries import ANY, Kind, Loss
from oq_nonergodic.engine.startup import load_engine

PACKAGE = Path(oq_nonergodic.__file__).parent
ENTRIES = [(feature, patch) for feature in catalogue.FEATURES for patch in feature.patches]


@pytest.fixture(scope="module")
def present():
    """The entries that this engine has, after all of them have been applied."""
    load_engine()
    importlib.import_module("openquake.calculators")
    assert {one.name: found for one in catalogue.FEATURES if (found := patches.fault(one))} == {}
    offered = [(feature, patch) for feature, patch in ENTRIES if applying.is_offered(feature)]
    return [(feature, patch) for feature, patch in offered if inspection.expectation(patch)]


def test_the_list_has_this_engines_own_signatures_and_settings(present):
    from openquake.commonlib.oqvalidation import OqParam

    assert patches.is_verified()
    for feature, patch in ENTRIES:
        if applying.is_offered(feature):
            assert inspection.observation(patch) == inspection.expectation(patch), patch.target
    assert settings.unknown_defaults(OqParam) == {}
    files = {one for one in OqParam.KNOWN_INPUTS if not one.endswith(settings._RISK_FILES)}
    assert files <= set(settings._FILES.split())


def alterations(patch, folder):
    """Yield ways in which an engine may change an entry's target, each as a block and an entry."""
    owner, untouched = inspection.holder(patch), replacing.entries({})
    if patch.kind is Kind.TEXT:
        (folder / "edited.py").write_bytes(Path(owner.__file__).read_bytes() + b"\nLIMIT = 1\n")
        yield replacing.attribute(owner, "__file__", str(folder / "edited.py")), replace(patch)
        return
    yield untouched, replace(patch, target=f"{patch.target}_renamed")
    yield replacing.entries({}), replace(patch, target=patch.target.replace(":", "_moved:"))
    if (signature := inspection.expectation(patch)) != ANY:
        longer = eval(f"lambda another, {signature}: None")
        yield replacing.attribute(owner, patch.names[-1], longer), replace(patch)
        if signature and "*" not in signature:
            by_keyword = eval(f"lambda *, {signature}: None")
            yield replacing.attribute(owner, patch.names[-1], by_keyword), replace(patch)


def test_any_change_of_any_entry_turns_its_feature_off_or_refuses(present, tmp_path):
    for feature, patch in present:
        for block, entry in alterations(patch, tmp_path):
            changed = replace(feature, patches=(entry,))
            with block:
                assert not patches.is_on(changed) and entry not in applying._applied, entry.target
                name = re.escape(entry.module.removeprefix("openquake."))
                if feature.loss is Loss.ANSWER:
                    with pytest.raises(InputError, match=f"{name}.*3.23.5, 3.25.1 or 3.26.2"):
                        patches.require(changed)
                else:
                    (notice,) = patches.losses(changed)
                    assert notice.code == "patch-off" and re.search(name, notice)
                    assert feature.without in notice


def test_a_name_that_only_points_to_a_moved_function_is_not_patched(present):
    from openquake.hazardlib import contexts

    (patch,) = [one for _, one in present if one.target.endswith(":_get_ctx_planar")]
    moved = eval(f"lambda {inspection.expectation(patch)}: None")
    moved.__name__, moved.__module__ = "_get_ctx_planar", "openquake.hazardlib.planar_contexts"
    with replacing.attribute(contexts, "_get_ctx_planar", moved):
        assert "has moved" in applying.patch_fault(replace(patch))


def test_a_wrapper_takes_the_engines_keywords(present):
    from openquake.hazardlib import valid

    assert str(valid.gsim(basedir="", value="BooreEtAl2014")) == "[BooreEtAl2014]"


def test_a_failure_to_recognize_a_job_spares_it_and_refuses_our_branches(present):
    has_ours = patches.recognizer(lambda tree: tree.branches)
    assert has_ours(object()) is False
    try:
        with pytest.raises(InputError, match="cannot be recognized"):
            patches.require_for_branch()
    finally:
        has_ours(type("Tree", (), {"branches": []}))
    patches.require_for_branch()


def test_only_listed_names_can_be_changed():
    with pytest.raises(LookupError):
        patches.replaced("hazardlib.valid:boolean", None)
    with pytest.raises(LookupError):
        patches.swap_class(Exception(), ValueError)


def test_every_method_that_our_classes_override_is_listed(present):
    listed = {
        patch.names[-1] for _, patch in ENTRIES if patch.names and patch.kind is not Kind.USED
    }
    for patch in (patch for _, patch in present if patch.kind is Kind.SWAPPED):
        ours = inspection.our_part(patch)
        assert ours.__base__ is getattr(inspection.holder(patch), patch.names[-1])
        methods = {name for name, one in vars(ours).items() if inspect.isfunction(one)}
        assert {name for name in methods if hasattr(ours.__base__, name)} <= listed


def root_of(node):
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return getattr(node, "id", None)


def changes_to_the_engine(source):
    """Return the lines that assign to what is imported from the engine, or to a class."""
    nodes, theirs = list(ast.walk(ast.parse(source))), set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                if (getattr(node, "module", None) or alias.name).startswith(("openquake", "h5py")):
                    theirs.add(alias.asname or alias.name.partition(".")[0])
    for node in nodes:
        if isinstance(node, ast.Assign) and root_of(node.value) in theirs:
            theirs |= {one.id for one in node.targets if isinstance(one, ast.Name)}

    def is_change(node):
        if isinstance(node, ast.Call):
            is_setter = ast.unparse(node.func) in ("setattr", "delattr", "replacing.attribute")
            return is_setter and root_of(node.args[0]) in theirs
        is_target = isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(
            node.ctx, ast.Load
        )
        return is_target and (root_of(node) in theirs or getattr(node, "attr", "") == "__class__")

    return sorted(node.lineno for node in nodes if is_change(node))


def test_the_search_for_assignments_finds_each_kind():
    program = """from openquake.baselib import parallel
starmap = parallel.Starmap
starmap.pool, other = 1, 2
setattr(parallel, "num_cores", 1)
tree.__class__ = Ours
tree.values = parallel.Starmap.pids"""
    assert changes_to_the_engine(program) == [3, 4, 5]


def test_no_module_outside_the_list_changes_the_engine_or_uses_mock():
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text("utf-8")
        assert not re.search(r"^\s*(from|import) (unittest|mock)", source, re.MULTILINE), path
        if path.parent != PACKAGE / "engine" / "patches":
            assert changes_to_the_engine(source) == [], path


def test_every_private_name_of_the_engine_that_we_use_is_listed():
    paths = (PACKAGE / "engine").rglob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    ours = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    ours |= {
        one.attr for one in attributes if root_of(one) == "self" and isinstance(one.ctx, ast.Store)
    }
    private = {one.attr for one in attributes if re.fullmatch(r"_[a-z]\w*", one.attr)}
    listed = {patch.names[-1] for _, patch in ENTRIES if patch.names}
    assert private - ours - listed == {"_exit"}  # of os


def test_a_replacement_ends_with_its_block():
    class Parent:
        @classmethod
        def name(cls):
            return cls.__name__

    class Child(Parent):
        pass

    with (
        pytest.raises(KeyError),
        replacing.attribute(Parent, "name", None),
        replacing.attribute(Child, "name", 1),
        replacing.entries(os.environ, CI="no", NOT_SET_BEFORE="1"),
    ):
        assert (Parent.name, Child.name, os.environ["CI"]) == (None, 1, "no")
        os.environ["SET_BY_THE_ENGINE"] = "1"
        raise KeyError
    assert Child.name() == "Child" and "name" not in vars(Child)
    assert os.environ["CI"] == "true" and "NOT_SET_BEFORE" not in os.environ
    assert "SET_BY_THE_ENGINE" not in os.environ


def test_a_marginal_branch_warns_where_its_fields_would_be_wrong(site1_table, monkeypatch, caplog):
    """With hazardlib alone there is no job to refuse."""
    from oq_nonergodic.engine.gsim import gmpe

    missing = {catalogue.MARGINAL_EVENTS: "_compute is missing"}
    monkeypatch.setattr(patches, "fault", missing.get)
    monkeypatch.setattr(
        gmpe, "_warn_if_events_share_nothing", gmpe._warn_if_events_share_nothing.__wrapped__
    )
    for realization, codes in ((0, []), ("marginal", ["marginal-fields"])):
        gmpe.NonErgodicGMPE(adjustment_file=str(site1_table), realization=realization)
        assert [one.notice.code for one in caplog.records if one.name == "root"] == codes
