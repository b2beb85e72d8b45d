"""The part of `check` that runs in a process of its own. Its argument is a scratch folder.

Each finding is appended to a file at once, so that a crash loses only those that were to come.
"""

import importlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from oq_nonergodic.engine import fast, patches
from oq_nonergodic.engine.installation.process import FINDINGS, Finding
from oq_nonergodic.engine.patches import applying, catalogue, inspection
from oq_nonergodic.engine.patches.entries import VERIFIED, Feature, Loss, Patch
from oq_nonergodic.engine.startup import load_engine


def _start_up() -> Iterator[Finding]:
    """Import the engine as plain `oq` does, which must bring our GSIMs with it."""
    location = Path(importlib.import_module("openquake.hazardlib").__path__[0]).parent
    yield "facts", {"Engine": f"{patches.engine_version()}, in {location}"}
    for module, name in {
        "gmpe": "NonErgodicGMPE",
        "sung_abrahamson_2020": "SungAbrahamson2020",
    }.items():
        if f"oq_nonergodic.engine.gsim.{module}" not in sys.modules:
            text = (
                f"Importing the engine does not register {name}, so plain `oq` does not know it. "
                "Install the plugin again with pip, which writes oq_nonergodic.pth."
            )
            yield "problems", text
    if not patches.is_verified():
        yield (
            "cautions",
            (
                f"This engine is not one of {', '.join(VERIFIED)}, on which the plugin is tested. "
                "Every job takes the stock path."
            ),
        )


def _state(feature: Feature, patch: Patch) -> str:
    if not applying.is_offered(feature):
        return "not needed"
    if applying.patch_fault(patch):
        return "DIFFERS"
    return "not needed" if inspection.observation(patch) is None else "as expected"


def _patches() -> Iterator[Finding]:
    from openquake.commonlib.oqvalidation import OqParam

    from oq_nonergodic.engine.patches.settings import unknown_defaults

    for feature in catalogue.FEATURES:
        for patch in feature.patches:
            yield (
                "patches",
                {
                    "feature": feature.name,
                    "needed_for": feature.loss.value,
                    "target": patch.target,
                    "kind": patch.kind.value,
                    "purpose": patch.purpose,
                    "state": _state(feature, patch),
                },
            )
        if first := patches.fault(feature):
            faults = "; ".join(filter(None, map(applying.patch_fault, feature.patches))) or first
            if feature.loss is Loss.ANSWER:
                yield "problems", f"{feature.name}: {faults}. A job that needs this is refused."
            else:
                yield "cautions", f"{feature.name}: {faults}. As a result, {feature.without}."
    if unknown := unknown_defaults(OqParam):
        yield (
            "cautions",
            (
                f"No verified engine has these settings: {', '.join(unknown)}. A job is refused "
                "if one is in effect."
            ),
        )


def _jobs(folder: Path) -> Iterator[Finding]:
    from oq_nonergodic.engine.installation.cases import FAST, TOLERANCE, all_cases

    for number, case in enumerate(all_cases()):
        for route in case.routes:
            row: dict[str, Any] = {"job": case.name, "path": route, "tolerance_percent": TOLERANCE}
            if route == FAST and (fast.turned_off() or patches.fault(catalogue.CURVE_NOTICES)):
                yield "results", row | {"verdict": "not run"}
                continue
            try:
                found = case.run(folder / f"job_{number}_{route}", route)
                compared: list[dict[str, Any]] = [
                    {"quantity": one.quantity, **one.worst()} for one in found
                ]
            except Exception as error:  # whatever stops a job is a finding
                yield "results", row | {"verdict": "FAILED"}
                yield "problems", f"{case.name}, on the {route} path: {error}"
                continue
            for one in compared:
                has_passed = one["difference_percent"] <= TOLERANCE  # and not if it is NaN
                yield "results", row | one | {"verdict": "passed" if has_passed else "FAILED"}


def _findings(folder: Path) -> Iterator[Finding]:
    yield from _start_up()
    load_engine()
    importlib.import_module("openquake.calculators")
    yield from _patches()
    yield from _jobs(folder)


def main(folder: Path) -> None:
    """Write the findings into a scratch folder, one on each line."""
    with open(folder / FINDINGS, "w", encoding="utf-8") as file:
        for finding in _findings(folder):
            print(json.dumps(finding), file=file, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
