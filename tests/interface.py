"""The interface that programs rely on, as plain data.

`python -m tests.interface > tests/released_interface.json` records it at a release.
"""

import argparse
import inspect
import json

import oq_nonergodic
from oq_nonergodic.cli.parser import build_parser


def parameters(function):
    """Return each parameter in order, as it would be written without its type."""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return [("*, " if p.kind is p.KEYWORD_ONLY else "") + str(p) for p in bare]


def signatures():
    public = {name: getattr(oq_nonergodic, name) for name in oq_nonergodic.__all__}
    return {name: parameters(item) for name, item in public.items() if name != "InputError"}


def flags():
    """Return, by command, each flag or positional argument with its default."""
    actions = build_parser()._actions
    (commands,) = [a.choices for a in actions if isinstance(a, argparse._SubParsersAction)]
    return {
        command: [
            f"{name}={action.default!r}"
            for action in parser._actions
            for name in action.option_strings or [action.dest]
        ]
        for command, parser in commands.items()
    }


def attributes():
    """Return the public attributes of the objects that the functions take and return."""
    model = oq_nonergodic.read_model("france")
    table = oq_nonergodic.read_table("tests/formats/table_v1_net.hdf5")
    objects = {
        "Model": model,
        "Fit": model.fits["EAS(5)"],
        "Table": table,
        "Sites": table.sites,
        "Grid": table.grid,
        "Sigma": table.sigma,
        "Structure": model.structure,
        "Network": model.network,
        "TableOptions": oq_nonergodic.TableOptions(),
        "Specification": oq_nonergodic.Specification(),
        "Reading": oq_nonergodic.Reading(),
        "Hazard": oq_nonergodic.read_hazard("tests/formats/result_v1"),
    }
    return {name: [a for a in dir(item) if a[0] != "_"] for name, item in objects.items()}


if __name__ == "__main__":
    print(json.dumps({"signatures": signatures(), "flags": flags(), "attributes": attributes()}))
