"""Register the plugin's GSIMs as soon as a program imports the engine.

Python runs this module at every start, through oq_nonergodic.pth, so it imports nothing
beyond ``sys`` until ``openquake.hazardlib`` is asked for.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType


def _register() -> None:
    try:
        __import__("oq_nonergodic.engine.gmpe")
        __import__("oq_nonergodic.engine.sung_abrahamson_2020")
    except Exception as error:  # jobs that do not use the plugin must still run
        print(f"oq-nonergodic could not register its GSIMs: {error!r}", file=sys.stderr)


class _AfterHazardlib:
    """A finder that lets the others find hazardlib, and appends our registration to it."""

    searching = False

    def find_spec(
        self, name: str, path: object = None, target: object = None
    ) -> "ModuleSpec | None":
        if name != "openquake.hazardlib" or self.searching:
            return None
        from importlib.util import find_spec

        self.searching = True
        try:
            spec = find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_register(module: "ModuleType") -> None:
            execute(module)
            _register()

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


sys.meta_path.insert(0, _AfterHazardlib())
