"""Register the plugin's GSIMs and calculators as soon as a program imports the engine.

Python runs this module at every start, through oq_nonergodic.pth, so it imports nothing
beyond ``sys`` until the engine is asked for.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType

_GSIMS, _CALCULATORS = "openquake.hazardlib", "openquake.calculators.base"


def _register(after: str) -> None:
    try:
        if after == _GSIMS:
            __import__("oq_nonergodic.engine.gsim.gmpe")
            __import__("oq_nonergodic.engine.gsim.sung_abrahamson_2020")
        else:
            __import__("oq_nonergodic.engine.patches", fromlist=["on_import"]).on_import()
    except Exception as error:  # jobs that do not use the plugin must still run
        print(f"oq-nonergodic could not register with {after}: {error!r}", file=sys.stderr)


class _AfterEngine:
    """A finder that lets the others find two modules, and appends our registration to each."""

    def __init__(self) -> None:
        self.searching: set[str] = set()

    def find_spec(
        self, name: str, path: object = None, target: object = None
    ) -> "ModuleSpec | None":
        if name not in (_GSIMS, _CALCULATORS) or name in self.searching:
            return None
        from importlib.util import find_spec

        self.searching.add(name)
        try:
            spec = find_spec(name)
        finally:
            self.searching.remove(name)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_register(module: "ModuleType") -> None:
            execute(module)
            _register(name)

        spec.loader.exec_module = execute_and_register  # type: ignore[method-assign]
        return spec


sys.meta_path.insert(0, _AfterEngine())
