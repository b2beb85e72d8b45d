"""The public names: they stay as released, type checkers see them, and they are documented."""

import ast
import dataclasses
import inspect
import json
import re
from pathlib import Path

import pytest

import oq_nonergodic
from tests import interface
from tests.helpers import command

ROOT = Path(__file__).parents[1]
RELEASED = json.loads((ROOT / "tests" / "released_interface.json").read_text())


def test_released_functions_keep_their_parameters_in_order():
    now = interface.signatures()
    for name, released in RELEASED["signatures"].items():
        positional = [parameter for parameter in released if not parameter.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert set(released) <= set(now[name]), name
        assert all("=" in new for new in set(now[name]) - set(released)), name


def test_released_flags_keep_their_defaults():
    now = interface.flags()
    for name, released in RELEASED["flags"].items():
        assert set(released) <= set(now[name]), name


def test_objects_keep_their_attributes(monkeypatch):
    monkeypatch.chdir(ROOT)
    now = interface.attributes()
    for name, released in RELEASED["attributes"].items():
        assert set(released) <= set(now[name]), name


def test_classes_that_programs_and_datastores_name_stay_where_they_were():
    from openquake.hazardlib.gsim.base import registry

    from oq_nonergodic.engine.gsim.gmpe import NonErgodicGMPE
    from oq_nonergodic.engine.gsim.sung_abrahamson_2020 import SungAbrahamson2020
    from oq_nonergodic.engine.matched import MatchedLogicTree
    from oq_nonergodic.engine.product import ProductLogicTree

    assert registry["NonErgodicGMPE"] is NonErgodicGMPE
    assert registry["SungAbrahamson2020"] is SungAbrahamson2020
    assert MatchedLogicTree.__module__ == "oq_nonergodic.engine.matched"
    assert ProductLogicTree.__module__ == "oq_nonergodic.engine.product"


def test_type_checkers_read_the_names_that_load_lazily():
    tree = ast.parse(Path(oq_nonergodic.__file__).read_text())
    (typed,) = [node.body for node in tree.body if isinstance(node, ast.If)]
    seen = {alias.name: node.module for node in typed for alias in node.names}
    loaded = {name: getattr(oq_nonergodic, name).__module__ for name in oq_nonergodic.__all__}
    assert seen == loaded
    assert sorted(oq_nonergodic._HOMES) == sorted(loaded)


def test_importing_the_package_loads_none_of_it():
    loaded = command("python", "-c", "import sys, oq_nonergodic; print(*sys.modules)").stdout
    assert "oq_nonergodic." not in loaded and "numpy" not in loaded


USER_PROGRAM = """\
import oq_nonergodic
from oq_nonergodic import read_table

oq_nonergodic.logic_tree("t.hdf5", "tree.xml", regions=["Stable Shallow Crust"])
oq_nonergodic.logic_tree("t.hdf5", "tree.xml", trt=["Stable Shallow Crust"])
oq_nonergodic.TableOptions(realizations="many")
oq_nonergodic.build_table("france", [(5.0, 44.0, 800.0)], "EAS(5)")
read_table("t.hdf5").realisations
count: int = read_table("t.hdf5").realizations
"""


@pytest.mark.slow
def test_mypy_flags_a_users_mistakes_and_nothing_else(tmp_path):
    (tmp_path / "user.py").write_text(USER_PROGRAM)
    options = "--follow-imports=silent", "--ignore-missing-imports"
    done = command("mypy", *options, "user.py", cwd=tmp_path, check=False, MYPYPATH=str(ROOT))
    assert re.findall(r"user.py:(\d+): error: .*\[([\w-]+)\]", done.stdout) == [
        ("5", "call-arg"),
        ("6", "arg-type"),
        ("7", "attr-defined"),
        ("8", "attr-defined"),
    ]
    assert 'Unexpected keyword argument "trt" for "logic_tree"' in done.stdout


def documented_names(docstring):
    """Return the names that a NumPy docstring lists with a type, in order."""
    lines = re.findall(r"^(\w+(?:, \w+)*) : \S", docstring, flags=re.MULTILINE)
    return [name for line in lines for name in line.split(", ")]


@pytest.mark.parametrize("name", oq_nonergodic.__all__)
def test_every_parameter_and_result_is_documented_with_an_example(name):
    item = getattr(oq_nonergodic, name)
    docstring = inspect.getdoc(item)
    assert "Examples\n--------\n>>> " in docstring
    if inspect.isfunction(item):
        assert documented_names(docstring) == list(inspect.signature(item).parameters)
        assert "Returns\n-------\n" in docstring
    elif dataclasses.is_dataclass(item):
        assert sorted(documented_names(docstring)) == sorted(item.__dataclass_fields__)
