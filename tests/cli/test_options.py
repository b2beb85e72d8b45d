"""Every option of every command reaches the function that does the work, and none is lost.

A new option fails here until it has a case. tests/workflows/test_unused_options.py goes on from
those functions.
"""

import argparse
import dataclasses
import inspect
import logging
import shlex

import pytest

import oq_nonergodic
from oq_nonergodic.cli import main
from oq_nonergodic.cli.parser import build_parser

# A case is what follows the flag, and the arguments or fields that it must set, and no others.
ROWS = {
    "--where": ("mag>4 rrup<90", {"where": ["mag>4", "rrup<90"]}),
    "--sheet": ("s", {"sheet": "s"}),
    "--column": ("mag=ML", {"columns": {"mag": "ML"}}),
    "--set": ("rake=90", {"defaults": {"rake": 90}}),
    "--point-source-up-to": ("0", {"point_source_up_to": 0}),
}
READING = ROWS | {
    "--unit": ("GAL", {"unit": "gal"}),
    "--component": ("larger", {"component": "larger"}),
    "--usable-factor": ("0.5", {"usable_factor": 0.5}),
    "--residuals": ("", {"residuals": True}),
    "--period-columns": ("eas", {"periods": "EAS"}),
    "--repeats": ("keep", {"repeats": "keep"}),
    "--keep-outliers": ("", {"keep_outliers": True}),
    "--allow-offset": ("", {"allow_offset": True}),
}
FITTING = READING | {
    "--backbone": ("B", {"backbone": "B"}),
    "--imt": ("PGA --imt PGV", {"imts": ["PGA", "PGV"]}),
    "--preset": ("paths", {"preset": "paths"}),
    "--without": ("cells --hold site", {"without": ["cells", "site"]}),
    "--free": ("e1", {"free": ["e1"]}),
    "--cell-size": ("0", {"cell_size": 0}),
    "--metric": ("km", {"metric": "km"}),
    "--two-step": ("", {"two_step": True}),
    "--sigma-by-magnitude": ("", {"sigma_by_magnitude": True}),
    "--fade-constants": ("", {"fade_constants": True}),
    "--hyperparameters": ("h", {"hyperparameters": "h"}),
    "--source-regions": ("r", {"source_regions": "r"}),
    "--site-regions": ("r", {"site_regions": "r"}),
    "--no-page": ("", {"with_page": False}),
}
TABLE = {
    "--realizations": ("7", {"realizations": 7}),
    "--seed": ("0", {"seed": 0}),
    "--known-site-term": ("-0.1 0", {"known_site_term": [-0.1, 0]}),
    "--site-terms": ("t", {"site_terms": "t"}),
    "--aleatory-site-term": ("", {"aleatory_site_term": True}),
    "--site-terms-replace": (
        "whole --site-terms t",
        {"site_terms_replace": "whole", "site_terms": "t"},
    ),
    "--station": ("A --station B", {"stations": ("A", "B")}),
    "--same-terms": ("", {"same_terms": True}),
    "--sigma": ("0.55", {"sigma": "0.55"}),
    "--keep-total-variance": ("--sigma 0.5", {"keep_total_variance": True, "sigma": "0.5"}),
    "--spacing": ("0.5", {"spacing": 0.5}),
    "--lookup": ("hypocentre", {"lookup": "hypocentre"}),
    "--layout": ("parts", {"layout": "parts"}),
    "--nine-branches": ("", {"nine_branches": True}),
    "--independent-frequencies": ("", {"independent_frequencies": True}),
    "--spectral-shape": ("BA18", {"shape": "BA18"}),
    "--fourier-variance": ("", {"fourier_variance": True}),
    "--magnitude-range": ("4 7", {"magnitude_range": [4, 7]}),
}
FILE, FOLDER = {"-o": ("new", {"output": "new"})}, {"-o": ("new", {"folder": "new"})}
PARAM = {"--param": ("a=1 --param b=2", {"overrides": {"a": "1", "b": "2"}})}
PERIODS = {"--return-periods": ("50 --return-periods 90", {"return_periods": [50, 90]})}
WEIGHTS = {"--weights": ("0.5 --weights 0.5", {"weights": [0.5, 0.5]})}
BRANCHES = {
    "--trt": ("A --trt B", {"regions": ["A", "B"]}),
    "--marginal": ("", {"marginal": True}),
}
#: By command: its function, its positional arguments as one case, and the cases of its options.
COMMANDS = {
    "convert": (
        "convert",
        ("j", {"job": "j"}),
        {**TABLE, **PARAM, **BRANCHES, **FOLDER}
        | {
            "--model": ("m --model A=n", {"model": {"*": "m", "A": "n"}}),
            "--weights": ("1", {"model": {"*": [("1", 1.0)]}}),
            "--keep-settings": ("", {"keep_settings": True}),
        },
    ),
    "demo": ("demo", ("d", {"folder": "d"}), {"--example": ("kotha", {"example": "kotha"})}),
    "tables": (
        "build_tables",
        ("", {}),
        {**TABLE, **READING, **FILE}
        | {
            "--model": ("m", {"model": "m"}),
            "--site": ("1 2 3 --site 4 5 6", {"sites": [[1, 2, 3], [4, 5, 6]]}),
            "--sites": ("s", {"sites": "s"}),
            "--imt": ("PGA --imt PGV", {"imts": ["PGA", "PGV"]}),
            "--backbone": ("B", {"backbone": "B"}),
            "--max-distance": ("50", {"max_distance": 50}),
            "--psa-residuals": ("p", {"psa_residuals": "p"}),
        },
    ),
    "logic-tree": (
        "logic_tree",
        ("a b", {"table": ["a", "b"]}),
        {**BRANCHES, **WEIGHTS, **FILE, "--mixture": ("", {"mixture": True})},
    ),
    "run": (
        "run",
        ("j", {"job": "j"}),
        {**PARAM, **PERIODS, **FOLDER}
        | {
            "--no-fast": ("", {"fast": False}),
            "--no-report": ("", {"with_report": False}),
            "--no-disaggregation": ("", {"disaggregation": False}),
            "--hc": ("3", {"overrides": {"hazard_calculation_id": "3"}}),
        },
    ),
    "report": (
        "write_report",
        ("a b", {"calculations": ["a", "b"]}),
        {**WEIGHTS, **PERIODS, **FOLDER, "--no-ergodic": ("", {"ergodic": False})}
        | {"--no-disaggregation": ("", {"disaggregation": False})},
    ),
    "info": ("info", ("f", {"file": "f"}), {"--every-constant": ("", {"every_constant": True})}),
    "fit": ("fit", ("f", {"flatfile": "f"}), FITTING | FILE),
    "update": (
        "update",
        ("m f", {"model": "m", "flatfile": "f"}),
        {**READING, **FILE, "--imt": FITTING["--imt"]},
    ),
    "refit": ("refit", ("m", {"model": "m"}), FILE),
    "predict": (
        "predict",
        ("m f", {"model": "m", "flatfile": "f"}),
        {**ROWS, **FILE, "--imt": ("PGA --imt PGV", {"imt": ["PGA", "PGV"]})},
    ),
    "validate": (
        "validate",
        ("f", {"flatfile": "f"}),
        {**FITTING, **FOLDER}
        | {
            "--by": ("station", {"by": "station"}),
            "--folds": ("3", {"folds": 3}),
            "--splits": ("2", {"splits": 2}),
            "--seed": ("0", {"seed": 0}),
            "--compare": ("kotha paths", {"compare": ["kotha", "paths"]}),
            "--train-up-to": ("0", {"train_up_to": 0}),
            "--test-from": ("0", {"test_from": 0}),
            "--after": ("2013-07-01", {"after": "2013-07-01"}),
            "--model": ("m", {"model": "m"}),
        },
    ),
    "import-haz45": (
        "import_haz45",
        ("a b", {"files": ["a", "b"]}),
        {
            **FILE,
            "--magnitudes": ("5 6", {"magnitudes": [5, 6]}),
            "--imt": ("PGA", {"imt": "PGA"}),
            "--backbone": ("B", {"backbone": "B"}),
            "--sigma": TABLE["--sigma"],
            "--vs30": ("0", {"vs30": 0}),
            "--shift": ("-1e-3", {"shift": -0.001}),
            "--by-position": ("", {"by_position": True}),
            "--lookup": TABLE["--lookup"],
        },
    ),
    "export-haz45": (
        "export_haz45",
        ("t", {"table": "t"}),
        {
            **FOLDER,
            "--imt": ("PGA", {"imt": "PGA"}),
            "--site-index": ("0", {"site": 0}),
            "--magnitudes": ("4 5 6 7", {"magnitudes": [4, 5, 6, 7]}),
        },
    ),
    "verify": (
        "verify",
        ("c", {"calculation": "c"}),
        {
            **FOLDER,
            "--haz45": ("a --haz45 b", {"haz45": ["a", "b"]}),
            "--tolerance": ("0", {"tolerance": 0}),
            "--least-rate": ("0", {"least_rate": 0}),
        },
    ),
    "rebuild": ("rebuild", ("france f", {"name": "france", "flatfile": "f"}), FILE),
    "check": ("check", ("", {}), {}),
}
#: These may be repeated with other values. Their cases above show that each value counts.
COLLECTING = {
    *("--where", "--column", "--set", "--without", "--free", "--station", "--site", "--param"),
    *("--trt", "--weights", "--return-periods", "--compare", "--haz45"),
}
COLLECTING_IN = {
    "--imt": ("tables", "fit", "update", "predict", "validate"),
    "--model": ("convert",),
}

PARSER = build_parser()
(PARSERS,) = [a.choices for a in PARSER._actions if isinstance(a, argparse._SubParsersAction)]
ACTIONS = {
    (command, action.option_strings[0]): action
    for command, parser in PARSERS.items()
    for action in parser._actions
    if action.option_strings and action.dest not in ("help", "verbose")
}
WITH_VALUES = [key for key, action in ACTIONS.items() if action.nargs != 0]


class Reached(Exception):
    """Holds the arguments of a command's function, with its dataclasses' fields among them."""


def flattened(arguments):
    found = {}
    for value in filter(dataclasses.is_dataclass, arguments.values()):
        found |= vars(value)
    found |= {name: v for name, v in arguments.items() if not dataclasses.is_dataclass(v)}
    if "folder" in found:
        found["folder"] = str(found["folder"])
    return found


@pytest.fixture
def arguments_of(monkeypatch):
    """Run a command line as far as its function."""

    def run(words, name=None):
        name = name or COMMANDS[words[0]][0]
        signature = inspect.signature(getattr(oq_nonergodic, name))

        def stop(*values, **keywords):
            logging.getLogger("oq_nonergodic").debug("Reached the function.")
            raise Reached(flattened(signature.bind(*values, **keywords).arguments))

        with monkeypatch.context() as patch, pytest.raises(Reached) as reached:
            patch.setattr(oq_nonergodic, name, stop)
            patch.setattr(oq_nonergodic, "read_table", str)
            patch.setattr("oq_nonergodic.cli.build_parser", lambda: PARSER)
            main(words)
        return reached.value.args[0]

    return run


def line(command, flag=None, *values):
    """Return a command line with the required options, and one more or one of them changed."""
    words = [command, *COMMANDS[command][1][0].split()]
    for (owner, required), action in ACTIONS.items():
        is_required = action.required or (owner, required) == ("convert", "--model")
        if owner == command and is_required and required != flag:
            words += [required, "1"]
    return [*words, flag, *values] if flag else words


def refusal(words, capsys):
    with pytest.raises(SystemExit) as stop:
        PARSER.parse_args(words)
    assert stop.value.code == 2
    return capsys.readouterr().err.splitlines()[-1]


def two_values(action):
    count = action.nargs if isinstance(action.nargs, int) else 1
    return [[value] * count for value in (action.choices or ["1", "2"])[:2]]


def test_every_option_has_a_case():
    cases = {(command, flag) for command, (*_, options) in COMMANDS.items() for flag in options}
    cases.add(("convert", "--study"))  # which calls another function, as tested below
    assert set(ACTIONS) == cases and set(PARSERS) == set(COMMANDS)


@pytest.mark.parametrize("command", PARSERS)
def test_every_argument_reaches_the_function(arguments_of, command):
    _, (_, positional), cases = COMMANDS[command]
    usual = arguments_of(line(command))
    assert len(positional) == sum(not a.option_strings for a in PARSERS[command]._actions)
    assert positional.items() <= usual.items()
    for flag, (values, expected) in cases.items():
        found = arguments_of(line(command, flag, *values.split()))
        changed = {name: value for name, value in found.items() if value != usual.get(name)}
        explicit = changed.pop("explicit", ())
        assert changed == expected, flag
        if "explicit" in found:
            assert set(explicit) == expected.keys() & vars(oq_nonergodic.TableOptions()), flag


def test_each_model_takes_its_weight_in_its_own_region(arguments_of):
    models = "--model A=m --model n --model a=o --weights 0.6 1 0.4"
    found = arguments_of(f"convert j {models} -o new".split())
    assert found["model"] == {"A": [("m", 0.6), ("o", 0.4)], "*": [("n", 1)]}
    assert arguments_of(line("convert", "--model", "m", "--model", "m"))["model"] == {"*": "m"}


def test_a_study_and_its_moved_models_reach_their_function(arguments_of):
    words = ["convert", "--study", "s", "--model", "m", "--model", "n", "-o", "new"]
    found = arguments_of(words, "convert_study")
    assert found == {"study": "s", "folder": "new", "model": ["m", "n"]}


@pytest.mark.parametrize(
    ("command", "kind"), [("tables", "TableOptions"), ("fit", "Specification")]
)
def test_the_parsers_defaults_are_those_of_the_dataclasses(command, kind):
    """A command passes on only what it was given, so these are the ones that hold."""
    usual = vars(getattr(oq_nonergodic, kind)())
    for action in PARSERS[command]._actions:
        assert action.dest not in usual or (action.default or None) == (usual[action.dest] or None)


@pytest.mark.parametrize("command", PARSERS)
def test_verbose_shows_the_whole_log(arguments_of, capsys, command):
    for flags in ([], ["-v"]):
        arguments_of(line(command) + flags)
        assert ("Reached the function." in capsys.readouterr().err) == bool(flags)


def test_no_option_takes_a_second_value_in_the_place_of_the_first(capsys):
    for command, flag in WITH_VALUES:
        if flag in COLLECTING or command in COLLECTING_IN.get(flag, ()):
            continue
        action = ACTIONS[command, flag]
        (first, second), alias = two_values(action), action.option_strings[-1]
        message = refusal(line(command, flag, *first, alias, *second), capsys)
        assert f"{alias}: given twice" in message, (command, flag)
        once = PARSER.parse_args(line(command, flag, *first))
        assert PARSER.parse_args(line(command, flag, *first, alias, *first)) == once


def test_the_other_options_keep_every_value():
    for command, flag in WITH_VALUES:
        if flag in COLLECTING or command in COLLECTING_IN.get(flag, ()):
            action = ACTIONS[command, flag]
            first, second = two_values(action) if action.type is float else (["a=1"], ["b=1"])
            options = PARSER.parse_args(line(command, flag, *first, flag, *second))
            assert len(getattr(options, action.dest)) == 2, (command, flag)


def test_no_option_takes_an_empty_value_for_none(capsys):
    for command, flag in WITH_VALUES:
        blanks = [""] * len(two_values(ACTIONS[command, flag])[0])
        assert flag in refusal(line(command, flag, *blanks), capsys), (command, flag)


@pytest.mark.parametrize(
    ("command", "flag", "values", "message"),
    [
        ("convert", "--param", "a=1 A=2", "A is given twice, as 1 and as 2"),
        ("run", "--param", "a=1 --param a=2", "a is given twice, as 1 and as 2"),
        ("fit", "--column", "mag=Mw mag=ML", "mag is given twice, as Mw and as ML"),
        ("predict", "--set", "rake=0 --set Rake=90", "Rake is given twice"),
    ],
)
def test_a_name_takes_one_value(capsys, command, flag, values, message):
    assert message in refusal(line(command, flag, *values.split()), capsys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("convert j --model france --model null", "more than once: france, null. To take them"),
        ("convert j --model Craton=france --model craton=null", "more than once for Craton"),
        ("convert j --model a --model b --weights 1", "--weights has 1 number for 2 models"),
        ("convert j", "Give a job and its --model, or the --study"),
        ("convert --model france", "Give a job and its --model, or the --study"),
        ("convert j --study s", "Drop j, or --study"),
        ("convert --study s --seed 42 --station A", "Edit them there, and drop --seed, --station."),
        ("convert --study s --model Craton=m", "Drop Craton=."),
        ("run j --hc 0", "--hc 0 names no calculation"),
        ("run j --hc 3 --param hazard_calculation_id=4", "name different parents"),
        ("validate f --backbone B --folds 5 --test-from 6", "Drop --by, --folds and --splits"),
        ("validate f --backbone B --folds 5 --after 2013", "Drop --by, --folds and --splits"),
        ("validate f --backbone B --by sequence --after 2013", "Drop --by, --folds and --splits"),
        ("validate f --backbone B --test-from 6 --after 2013", "Choose one way"),
        ("validate f --model m --preset sung", "Drop --preset."),
        ("validate f --model m --fade-constants --by sequence", "Drop --by, --fade-constants."),
        ("validate f --model m --after 2013", '--where "event_time>='),
        ("validate f", "Give --backbone"),
    ],
)
def test_options_that_another_would_undo(capsys, tmp_path, text, message):
    assert main([*shlex.split(text), "-o", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())
