"""The commands and their options."""

import argparse
import os
from collections.abc import Callable
from typing import Any

from oq_nonergodic import __version__
from oq_nonergodic.cli import commands
from oq_nonergodic.cli.backbones import Backbones
from oq_nonergodic.cli.options import DEFAULT, Parser, pair, several
from oq_nonergodic.cli.reading import add_reading_options

_MODEL = "a model file, or the shipped france, california or new_zealand"
_SITE = "site for a site's own terms and sigma, without recordings"
_CALCULATION = "a run's output folder, a calculation number or a calc_N.hdf5"
_SIGMA = (
    "in ln units: a total (0.59), totals by magnitude (5:0.62,6.5:0.46), tau and phi by "
    "magnitude (5:0.36:0.5,6.5:0.25:0.39), ASK14 or CY14 for California's, or backbone"
)


def _output(parser: argparse.ArgumentParser, name: str, default: str | None = None) -> None:
    help_text = "where to write" + (f" (default: {default})" if default else "")
    parser.add_argument(
        "-o", "--output", metavar=name, required=default is None, default=default, help=help_text
    )


def _specification(parser: argparse.ArgumentParser, needs_backbone: bool = True) -> None:
    parser.add_argument("flatfile", metavar="FLATFILE", help="CSV or xlsx")
    parser.add_argument(
        "--backbone",
        action=Backbones,
        required=needs_backbone,
        metavar="GSIM",
        help='the ergodic model of the residuals; for paths, also "Crustal=GSIM", "Interface=GSIM" '
        'and "Slab=GSIM", each after its own flag',
    )
    parser.add_argument("--imt", action="append", default=[], help="an IMT to use (default: all)")
    group = parser.add_argument_group("the model")
    group.add_argument("--preset", choices=["sung", "landwehr", "kotha", "paths"], default="sung")
    several(
        group,
        "--without",
        "--hold",
        metavar="TERM",
        help="leave terms out, which holds a coefficient at the backbone's value",
    )
    several(group, "--free", metavar="TERM", help="fit coefficients that the preset holds")
    group.add_argument("--cell-size", type=float, metavar="DEGREES", help="default: 0.2")
    group.add_argument(
        "--metric", choices=["km", "degrees"], help="of the correlation lengths (default: km)"
    )
    group.add_argument(
        "--two-step",
        action="store_true",
        help="fit the cells after the other terms, as the papers do",
    )
    group.add_argument(
        "--sigma-by-magnitude",
        action="store_true",
        help="let tau and phi depend on magnitude, as they always do in paths",
    )
    group.add_argument(
        "--fade-constants",
        action="store_true",
        help="return to the backbone at magnitudes beyond the data, as paths always does",
    )
    group.add_argument("--hyperparameters", metavar="MODEL.hdf5", help=f"hold those of {_MODEL}")
    for end in ("source", "site"):
        group.add_argument(
            f"--{end}-regions",
            metavar="FILE",
            help="GeoJSON, a shapefile, a zip or a GeoPackage; FILE:LAYER chooses a layer",
        )
    parser.add_argument("--no-page", action="store_true", help="do not write the HTML page")
    add_reading_options(parser)


def _return_periods(parser: argparse.ArgumentParser) -> None:
    several(parser, "--return-periods", type=float, metavar="YEARS", help="default: 475 2475 10000")


def _demo(parser: argparse.ArgumentParser) -> None:
    """Run a worked example, and leave its jobs and reports in a folder."""
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument(
        "--example",
        choices=[
            "france",
            "convert",
            "update",
            "california",
            "kotha",
            "new_zealand",
            "soil",
            "site_study",
        ],
        default="france",
    )


def _region_and_model(text: str) -> tuple[str, str]:
    """Read REGION=MODEL, or a model for the regions by default. A region may have several."""
    is_bare = text.strip() and ("=" not in text or os.path.exists(text))
    region, model = (DEFAULT, text) if is_bare else pair(text)
    return region, model


def _convert(parser: argparse.ArgumentParser) -> None:
    """Write a non-ergodic copy of a job, which plain `oq run` accepts."""
    add = parser.add_argument
    add("job", nargs="?", metavar="job.ini", help="or a zipped job")
    add(
        "--model",
        action="append",
        type=_region_and_model,
        metavar="[REGION=]MODEL",
        help=f"{_MODEL}; {_SITE}; or null to change nothing. Repeat it for each region's own, or "
        "with --weights for alternatives",
    )
    several(
        parser,
        "--weights",
        type=float,
        metavar="W",
        help="one for each --model, in order, adding up to 1 in each region",
    )
    add(
        "--study",
        metavar="study.toml",
        help="instead of a job and options: convert again as this file says, which you may edit. "
        "--model then only says where a model has moved",
    )
    several(parser, "--trt", metavar="NAME", help="the regions (default: the shallow crustal ones)")
    add(
        "--keep-settings",
        action="store_true",
        help="keep those that spoil non-ergodic results, such as ps_grid_spacing",
    )
    add("--marginal", action="store_true", help="one branch for each backbone: the mean hazard")
    several(
        parser, "--param", type=pair, metavar="NAME=VALUE", help="override the job's parameters"
    )
    _draws_and_sigma(parser)
    _grid_and_branches(parser)
    _response_spectra(parser, default_magnitudes="2.5 9.5")
    _output(parser, "DIR")


def _tables(parser: argparse.ArgumentParser) -> None:
    """Build an adjustment table from a model."""
    add = parser.add_argument
    add("--model", required=True, help=f"{_MODEL}; or {_SITE}")
    sites = parser.add_mutually_exclusive_group().add_argument
    sites(
        "--site",
        nargs=3,
        type=float,
        action="append",
        metavar=("LON", "LAT", "VS30"),
        help="may be repeated",
    )
    sites("--sites", metavar="FILE", help="a CSV with lon, lat and vs30, a site model, or a job")
    add(
        "--imt",
        action="append",
        required=True,
        help='such as "EAS(5)", "SA(0.2)", PGA or AvgSA; may be repeated',
    )
    add("--backbone", metavar="GSIM", help="default: the model's own")
    _draws_and_sigma(parser)
    add(
        "--max-distance",
        type=float,
        default=300.0,
        metavar="KM",
        help="the jobs' largest maximum_distance (default: 300)",
    )
    _grid_and_branches(parser)
    _response_spectra(parser).add_argument(
        "--psa-residuals",
        metavar="FLATFILE",
        help="fit a constant shift and sigma to these recordings",
    )
    add_reading_options(parser)
    _output(parser, "TABLE.hdf5")


def _draws_and_sigma(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--realizations", type=int, default=100, metavar="N", help="default: 100")
    add("--seed", type=int, default=42, metavar="N", help="default: 42")
    term = parser.add_mutually_exclusive_group().add_argument
    term(
        "--known-site-term",
        nargs=2,
        type=float,
        metavar=("MEAN", "SD"),
        help="the site-specific term, in ln units, at every site and IMT",
    )
    term(
        "--site-terms",
        metavar="FILE",
        help="your own: a CSV with frequency or period, mean and sd in ln units, and perhaps lon "
        "and lat, level, aleatory_sd, and branch with weight. Or the engine's amplification CSV",
    )
    term("--aleatory-site-term", action="store_true", help="leave the site-specific term in sigma")
    add(
        "--site-terms-replace",
        choices=["specific", "whole"],
        help="what your terms replace: the site-specific term (default), or the whole site effect",
    )
    several(
        parser,
        "--station",
        dest="stations",
        metavar="NAME",
        help="give a recording station's terms to the nearest site; without sites, put one there",
    )
    add(
        "--same-terms",
        action="store_true",
        help="for a model of paths: do not work out its residuals anew against other backbones",
    )
    add(
        "--sigma",
        help="without the site-specific term. Default: the model's. Or single-station for Al "
        "Atik's (2015) with its branches; a CSV with period, and sigma or tau and phi, and perhaps "
        f"magnitude, region, and branch with weight; published; or {_SIGMA}",
    )
    add(
        "--keep-total-variance",
        action="store_true",
        help="take from the branches what --sigma adds to the model's own sigma, or the reverse",
    )


def _grid_and_branches(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--spacing",
        type=float,
        metavar="DEGREES",
        help="of the grid (default: 0.1, or 0.2 through RVT)",
    )
    add("--lookup", choices=["closest", "hypocentre"], help="default: closest")
    add("--layout", choices=["net", "parts"], help="default: net up to 10 sites")
    add(
        "--nine-branches",
        action="store_true",
        help="Kotha and Traversa's tree instead of realizations",
    )
    add(
        "--independent-frequencies",
        action="store_true",
        help="no correlation, and no borrowing, between IMTs",
    )


def _response_spectra(parser: argparse.ArgumentParser, default_magnitudes: str = "3 8.5") -> Any:
    group = parser.add_argument_group("response spectra from an EAS model")
    spectra = group.add_argument
    spectra("--spectral-shape", metavar="GSIM", help="borrow an ergodic EAS model, such as BA18")
    spectra(
        "--fourier-variance",
        action="store_true",
        help="take the factors and sigma as RVT gives them, instead of keeping the backbone's "
        "variance and, with no data, its median",
    )
    spectra(
        "--magnitude-range",
        nargs=2,
        type=float,
        default=(3.0, 8.5),
        metavar=("LOW", "HIGH"),
        help=f"default: {default_magnitudes}",
    )
    return group


def _logic_tree(parser: argparse.ArgumentParser) -> None:
    """Write the ground-motion logic tree of a table."""
    parser.add_argument("tables", nargs="+", metavar="TABLE.hdf5")
    several(parser, "--trt", help="the tectonic regions (default: Active Shallow Crust)")
    parser.add_argument(
        "--marginal", action="store_true", help="one branch that gives the mean hazard"
    )
    parser.add_argument(
        "--mixture", action="store_true", help="HAZ45's mixture of 0.8 and 1.2 sigma"
    )
    several(parser, "--weights", type=float, metavar="W", help="of several tables (default: equal)")
    _output(parser, "gmpe_logic_tree.xml")


def _no_disaggregation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--no-disaggregation",
        action="store_true",
        help="skip it, with the steps to the mean and what the result rests on",
    )


def _run(parser: argparse.ArgumentParser) -> None:
    """Run a job through the engine, and write its CSV exports and a report."""
    parser.add_argument("job", metavar="job.ini")
    parser.add_argument("--no-fast", action="store_true", help="take the engine's stock path")
    parser.add_argument("--no-report", action="store_true", help="write only the engine's exports")
    _no_disaggregation(parser)
    parser.add_argument("--hc", type=int, metavar="N", help="the parent calculation")
    several(
        parser, "--param", type=pair, metavar="NAME=VALUE", help="override the job's parameters"
    )
    _return_periods(parser)
    _output(parser, "DIR")


def _report(parser: argparse.ArgumentParser) -> None:
    """Report on finished calculations, combining several by their weights."""
    parser.add_argument("calculations", nargs="+", metavar="CALCULATION", help=_CALCULATION)
    several(parser, "--weights", type=float, metavar="W", help="default: equal")
    parser.add_argument(
        "--no-ergodic", action="store_true", help="never run a job again for the ergodic curves"
    )
    _no_disaggregation(parser)
    _return_periods(parser)
    _output(parser, "DIR")


def _info(parser: argparse.ArgumentParser) -> None:
    """Describe a table or a model."""
    parser.add_argument("file", metavar="FILE.hdf5", help=f"a table, {_MODEL}")
    parser.add_argument(
        "--every-constant",
        action="store_true",
        help="solve for a model's constants even if it has more than four IMTs",
    )


def _import_haz45(parser: argparse.ArgumentParser) -> None:
    """Turn HAZ45 adjustment files into a table."""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="one for each magnitude")
    add("--magnitudes", nargs="+", type=float, required=True, metavar="M")
    add("--imt", required=True)
    add("--backbone", required=True, metavar="GSIM")
    add("--sigma", required=True, help=_SIGMA)
    add("--vs30", type=float, help="refuse jobs with another Vs30, in m/s")
    add("--shift", type=float, default=0.0, help="add a constant in ln units, like const1 + const2")
    add("--by-position", action="store_true", help="ignore the rows' coordinates, as HAZ45 does")
    add("--lookup", choices=["closest", "hypocentre"], default="closest")
    _output(parser, "TABLE.hdf5")


def _export_haz45(parser: argparse.ArgumentParser) -> None:
    """Write a table as HAZ45's four adjustment files."""
    parser.add_argument("table", metavar="TABLE.hdf5")
    parser.add_argument("--imt", help="needed if the table has several")
    parser.add_argument(
        "--site-index", type=int, metavar="N", help="from 0; needed if the table has several"
    )
    parser.add_argument(
        "--magnitudes", nargs="+", type=float, metavar="M", help="four (default: 5 6 7 8)"
    )
    _output(parser, "DIR")


def _verify(parser: argparse.ArgumentParser) -> None:
    """Compare with HAZ45: the reference cases, or your own calculation."""
    parser.add_argument("calculation", nargs="?", metavar="CALCULATION", help=_CALCULATION)
    several(parser, "--haz45", metavar="FILE", help="HAZ45's out3, and its out1 or out6")
    parser.add_argument(
        "--tolerance",
        type=float,
        metavar="PERCENT",
        help="default: 1.5, and 0.5 for the point cases",
    )
    parser.add_argument(
        "--least-rate", type=float, default=1e-5, metavar="RATE", help="per year (default: 1e-5)"
    )
    _output(parser, "DIR", "verification")


def _check(parser: argparse.ArgumentParser) -> None:
    """Tell whether this installation can be trusted, and print a record of it."""


def _fit(parser: argparse.ArgumentParser) -> None:
    """Fit a non-ergodic model to a flatfile."""
    _specification(parser)
    _output(parser, "MODEL.hdf5")


def _update(parser: argparse.ArgumentParser) -> None:
    """Add new events to a model."""
    parser.add_argument("model", metavar="MODEL.hdf5", help=_MODEL)
    parser.add_argument("flatfile", metavar="FLATFILE")
    parser.add_argument("--imt", action="append", default=[], help="an IMT to use (default: all)")
    add_reading_options(parser)
    _output(parser, "NEW_MODEL.hdf5")


def _refit(parser: argparse.ArgumentParser) -> None:
    """Fit a model of paths again, from the records that it holds."""
    parser.add_argument("model", metavar="MODEL.hdf5", help=_MODEL)
    _output(parser, "NEW_MODEL.hdf5")


def _predict(parser: argparse.ArgumentParser) -> None:
    """Predict the adjustment of each row of a flatfile."""
    parser.add_argument("model", metavar="MODEL.hdf5", help=_MODEL)
    parser.add_argument("flatfile", metavar="FLATFILE")
    parser.add_argument("--imt", action="append", required=True, help="may be repeated")
    add_reading_options(parser, with_values=False)
    _output(parser, "predicted.csv")


def _validate(parser: argparse.ArgumentParser) -> None:
    """Cross-validate a model on a flatfile, or score an existing one on new records."""
    _specification(parser, needs_backbone=False)
    parser.add_argument(
        "--by",
        choices=["event", "sequence", "station"],
        default="event",
        help="what to hold out (default: event); sequence keeps aftershocks with their main shock",
    )
    parser.add_argument("--folds", type=int, default=5, metavar="N", help="default: 5")
    parser.add_argument(
        "--splits", type=int, default=1, metavar="N", help="random splits to average (default: 1)"
    )
    parser.add_argument(
        "--seed", type=int, default=42, metavar="N", help="of the folds and intervals (default: 42)"
    )
    several(
        parser,
        "--compare",
        metavar="PRESET",
        help="score more presets on the same records and folds; they share only --cell-size, "
        "--metric and the regions",
    )
    group = parser.add_argument_group("from small earthquakes to large ones, instead of folds")
    group.add_argument(
        "--train-up-to",
        type=float,
        metavar="M",
        help="fit this magnitude and below (default: all below --test-from)",
    )
    group.add_argument(
        "--test-from",
        type=float,
        metavar="M",
        help="score this magnitude and above (default: all above --train-up-to)",
    )
    parser.add_argument_group(
        "from earlier earthquakes to later ones, instead of folds"
    ).add_argument(
        "--after",
        metavar="DATE",
        help="fit the events before this date, such as 2013-07-01, and score the others",
    )
    parser.add_argument_group("an existing model, instead of --backbone and a fit").add_argument(
        "--model", metavar="MODEL.hdf5", help=f"score {_MODEL} on the events that it does not hold"
    )
    _output(parser, "DIR", "validation")


def _rebuild(parser: argparse.ArgumentParser) -> None:
    """Rebuild a shipped model from its public data."""
    parser.add_argument("name", choices=["france", "california", "new_zealand"])
    parser.add_argument("flatfile", metavar="FLATFILE")
    _output(parser, "MODEL.hdf5")


_COMMANDS: tuple[Callable[[argparse.ArgumentParser], None], ...] = (
    _convert,
    _demo,
    _tables,
    _logic_tree,
    _run,
    _report,
    _info,
    _fit,
    _update,
    _refit,
    _predict,
    _validate,
    _import_haz45,
    _export_haz45,
    _verify,
    _check,
    _rebuild,
)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Each command's ``command`` is its function in `commands`."""
    parser = Parser(
        prog="oq-nonergodic", description="Non-ergodic seismic hazard in the OpenQuake engine."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    choices = parser.add_subparsers(metavar="COMMAND", required=True)
    for describe in _COMMANDS:
        name = describe.__name__.lstrip("_")
        command = choices.add_parser(
            name.replace("_", "-"), help=describe.__doc__, description=describe.__doc__
        )
        command.set_defaults(command=getattr(commands, name))
        describe(command)
        command.add_argument(
            "-v", "--verbose", action="store_true", help="show the whole log, the engine's too"
        )
    return parser
