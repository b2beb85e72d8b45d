"""The record that `check` prints, as plain text to file with a study."""

import textwrap
from collections.abc import Iterator, Sequence

import pandas as pd

from oq_nonergodic.errors import counted
from oq_nonergodic.workflows.checking import CheckRecord

_WIDTH = 100
_METHOD = (
    "Each job has a point source and a fault of two planes, or in the scenario the fault alone. "
    "The backbone is the PGA of Sadigh et al. (1997), and a table of three realizations adjusts "
    "it. The expected values are closed forms. A row shows, of all its values, the pair that is "
    "farthest apart. A difference is relative to the expected value, or to 1e-4 if that is more."
)


def _wrapped(text: str, start: str = "") -> str:
    indent = " " * len(start)
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=start,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _columns(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()


def _patches(patches: pd.DataFrame) -> Iterator[str]:
    for (feature, needed_for), own in patches.groupby(["feature", "needed_for"], sort=False):
        yield f"{feature}, needed for {needed_for}"
        for patch in own.itertuples():
            yield f"  {patch.state:<11}  {patch.target} ({patch.kind}): {patch.purpose}"


def _results(results: pd.DataFrame) -> Iterator[str]:
    rows = [
        (
            "job",
            "path",
            "quantity",
            "values",
            "expected",
            "computed",
            "difference",
            "tolerance",
            "verdict",
        )
    ]
    for one in results.itertuples():
        numbers = ("-",) * 5
        if not pd.isna(one.quantity):
            pair = f"{one.expected:.6e}", f"{one.computed:.6e}"
            numbers = (one.quantity, f"{one.values:.0f}", *pair, f"{one.difference_percent:.4f}%")
        rows.append((one.job, one.path, *numbers, f"{one.tolerance_percent:g}%", one.verdict))
    return _columns(rows)


def _verdict(record: CheckRecord) -> str:
    verdicts, states = record.results["verdict"], record.patches["state"]
    counts = (
        f"Comparisons: {(verdicts == 'passed').sum()} passed, {(verdicts == 'FAILED').sum()} "
        f"failed, {(verdicts == 'not run').sum()} not run. Patches that differ: "
        f"{(states == 'DIFFERS').sum()} of {len(states)}."
    )
    if not record.passed:
        return f"FAILED. {counts} Do not rely on this installation."
    cautions = f", with {counted(len(record.cautions), 'caution')}" if record.cautions else ""
    return f"PASSED{cautions}. {counts}"


def summary(record: CheckRecord) -> str:
    """Return the whole record. Its last paragraph is the verdict."""
    width = max(map(len, record.facts)) + 2
    facts = [_wrapped(text, name.ljust(width)) for name, text in record.facts.items()]
    sections = {
        "oq-nonergodic check": facts,
        "Patches of the engine": list(_patches(record.patches)),
        "Jobs against closed forms": [_wrapped(_METHOD), "", *_results(record.results)],
        "Cautions": [_wrapped(text, "- ") for text in record.cautions],
        "Problems": [_wrapped(text, "- ") for text in record.problems],
    }
    shown = (
        "\n".join([title, "-" * len(title), *lines]) for title, lines in sections.items() if lines
    )
    return "\n\n".join([*shown, _verdict(record)])
