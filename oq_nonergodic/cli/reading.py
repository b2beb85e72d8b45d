"""The options for reading a flatfile."""

import argparse
from typing import Any

from oq_nonergodic.cli.options import pair, several


def _rows(group: Any) -> None:
    several(
        group,
        "--where",
        metavar="CONDITION",
        help='choose rows by any column: "TectClass=Crustal" "rrup<300"',
    )
    group.add_argument("--sheet", metavar="NAME", help="of a workbook that has several")
    several(
        group,
        "--column",
        type=pair,
        metavar="NAME=HEADER",
        help='the header of a quantity or an IMT; "mag=Mw|ML" takes the first that a row fills',
    )
    several(group, "--set", type=pair, metavar="NAME=VALUE", help="a value for rows that lack it")
    group.add_argument(
        "--point-source-up-to",
        type=float,
        default=6.5,
        metavar="M",
        help="the largest magnitude whose hypocentre replaces missing fault distances "
        "(default: 6.5)",
    )


def _motions(group: Any) -> None:
    add = group.add_argument
    add(
        "--unit",
        type=str.lower,
        choices=["g", "%g", "m/s2", "cm/s2", "gal", "g.s", "m/s", "cm/s"],
        metavar="UNIT",
        help="of the amplitudes: g, %%g, m/s2 or cm/s2; for EAS also g.s, m/s or cm/s "
        "(default: the file's, or else g)",
    )
    add(
        "--component",
        metavar="NAME",
        help="to use, or that the file holds: RotD50, RotD100, geometric-mean, GMRotI50, larger, "
        "random or vertical (default: the backbone's, if the file has it)",
    )
    add(
        "--usable-factor",
        type=float,
        metavar="FACTOR",
        help="use periods up to FACTOR over the high-pass corner (default: the publisher's "
        "limits, or else 0.8)",
    )
    add(
        "--residuals", action="store_true", help="the IMT columns hold ln residuals, not amplitudes"
    )
    add(
        "--period-columns",
        type=str.upper,
        choices=["SA", "EAS"],
        help="what columns like T00p200 hold",
    )
    add(
        "--repeats",
        choices=["identical", "first", "keep"],
        default="identical",
        help="drop identical rows and second instruments (default), all but the first of an "
        "event and station, or none",
    )
    add("--keep-outliers", action="store_true", help="keep residuals that suggest a wrong unit")
    add("--allow-offset", action="store_true", help="accept residuals far from zero on average")


def add_reading_options(parser: argparse.ArgumentParser, with_values: bool = True) -> None:
    """Add the options for a flatfile's rows, and ``with_values`` those for its motions."""
    group = parser.add_argument_group("reading the flatfile")
    _rows(group)
    if with_values:
        _motions(group)
