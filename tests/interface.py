"""The interface that programs rely on, as plain data.

`python -m tests.interface > tests/released_interface.json` records it at a release.
"""

import argparse
import dataclasses
import inspect
import json

import oq_nonergodic
from oq_nonergodic.cli.parser import build_parser
from oq_nonergodic.fitted.evidence.records import KeptRecords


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
    names = {name: dir(item) for name, item in objects.items()}
    for kind in (oq_nonergodic.Haz45Curves, oq_nonergodic.Validation, KeptRecords):
        names[kind.__name__] = [field.name for field in dataclasses.fields(kind)]
    return {name: [a for a in found if a[0] != "_"] for name, found in names.items()}


def as_json(interface):
    """Return the interface with a line for each function, command and object."""
    sections = (
        f' "{title}": {{\n'
        + ",\n".join(f'  "{name}": {json.dumps(items)}' for name, items in entries.items())
        + "\n }"
        for title, entries in interface.items()
    )
    return "{\n" + ",\n".join(sections) + "\n}"


if __name__ == "__main__":
    print(as_json({"signatures": signatures(), "flags": flags(), "attributes": attributes()}))
