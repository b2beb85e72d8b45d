"""What is imported, and when."""

from tests.helpers import (
    command,
)


def test_programs_that_do_not_use_the_engine_import_nothing_of_ours():
    loaded = command("python", "-c", "import sys; print(*sys.modules)").stdout.split()
    assert "_oq_nonergodic_hook" in loaded
    assert not {"oq_nonergodic", "numpy", "openquake.hazardlib"} & set(loaded)


def test_a_table_is_built_and_read_without_the_engine():
    program = (
        "import sys, oq_nonergodic as api\n"
        "options = api.TableOptions(2, max_distance=20)\n"
        "table = api.build_tables('france', [(5, 44, 800)], 'EAS(5)', options=options)\n"
        "print(*sys.modules)"
    )
    loaded = command("python", "-c", program).stdout.split()
    assert "oq_nonergodic.building.pipeline" in loaded
    assert not [name for name in loaded if name.startswith(("openquake.", "matplotlib"))]


def test_no_workflow_imports_the_engine_before_it_needs_it():
    """Otherwise the first command would wait for the engine to compile, without saying so."""
    program = (
        "import importlib, pkgutil, sys, oq_nonergodic.workflows as package\n"
        "for module in pkgutil.iter_modules(package.__path__, package.__name__ + '.'):\n"
        "    importlib.import_module(module.name)\n"
        "print(*sys.modules)"
    )
    loaded = command("python", "-c", program).stdout.split()
    assert (
        "oq_nonergodic.hazard.sampling_error.estimate" in loaded
        and "openquake.hazardlib" not in loaded
    )
