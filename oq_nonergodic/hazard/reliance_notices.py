"""The warnings on what a report's motions rest on."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from oq_nonergodic.errors import counted, listing
from oq_nonergodic.hazard.reliance import Reliance
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.influence import SEQUENCE

#: A sequence is worth a warning if the motions with and without it differ by more than this share
#: of the smaller. A fall is, if this share of a motion's hazard comes from scenarios that have one.
LARGE_CHANGE, _FELT = 0.2, 0.05


def group_name(row: Mapping[str, Any]) -> str:
    """Name the group in a row of `Reliance.influence`, with its main shock and its size."""
    records = counted(int(row["records"]), "record")
    if row["kind"] != SEQUENCE:
        return f"{row['name']} ({records})"
    date = f" on {row['date']}" if row["date"] else ""
    events = counted(int(row["events"]), "event")
    return f"{row['name']} (M {row['magnitude']:g}{date}; {events}, {records})"


def _on_sequences(influence: pd.DataFrame) -> Iterator[Notice]:
    rows = influence[(influence["kind"] == SEQUENCE) & (influence["name"] != "")]
    ratio = 1 + rows["change"]
    rows = rows.assign(size=ratio.where(ratio > 1, 1 / ratio) - 1)
    for _, own in rows[rows["size"] > LARGE_CHANGE].groupby(["site_index", "name"], sort=False):
        worst = own.loc[own["size"].idxmax()]
        yield Notice(
            "one-sequence",
            f"One earthquake sequence moves the mean motion at {worst['site']} by over "
            f"{LARGE_CHANGE:.0%}, for {listing(dict.fromkeys(own['imt']), 6)}: that of "
            f"{group_name(worst)}. Without it, {worst['imt']} at {worst['return_period']:,.0f} "
            f"years would be {worst['motion_without']:.3g} {worst['unit']} instead of "
            f"{worst['motion']:.3g} ({worst['change']:+.0%}). Check its records, and consider a "
            "model fitted without them as an alternative.",
        )


def _on_falls(falls: pd.DataFrame) -> Iterator[Notice]:
    for _, own in falls[falls["share"] >= _FELT].groupby("site_index"):
        worst = own.sort_values(["ratio", "share"], ascending=[True, False]).iloc[0]
        yield Notice(
            "median-falls",
            f"At {worst['site']}, an adjusted median falls with magnitude where its backbone's "
            f"rises, for {listing(dict.fromkeys(own['imt']), 6)}. At worst, {worst['imt']} at "
            f"{worst['rrup']:.0f} km is {1 - worst['ratio']:.0%} lower at M "
            f"{worst['to_magnitude']:.3g} than at M {worst['from_magnitude']:.3g}, while "
            f"{worst['backbone']} rises by {worst['backbone_ratio'] - 1:.0%}. Magnitudes and "
            f"distances with such a fall give {worst['share']:.0%} of that IMT's hazard at "
            f"{worst['return_period']:,.0f} years. Check whether records support that scaling.",
        )


def notes_on_reliance(reliance: Reliance) -> list[Notice]:
    """Warn where one sequence moves a motion far, and where a median falls with magnitude."""
    on_sequences = _on_sequences(reliance.influence) if len(reliance.influence) else ()
    return [*on_sequences, *(_on_falls(reliance.falls) if len(reliance.falls) else ())]
