"""The choices in study.toml: their types, their defaults, and what a reader is told of each."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from oq_nonergodic.building.request.options import TableOptions

#: The version of the file's layout.
FORMAT = 1
#: The value of a choice that is left to the program. TOML has no null.
AUTO = "auto"
#: How the name of a model begins if it was given as an object, and so has no file.
OBJECT = "Python object"


class Kind(NamedTuple):
    """A type of value, in words and as a test."""

    words: str
    fits: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_list(value: Any, fits: Callable[[Any], bool]) -> bool:
    return isinstance(value, list) and all(map(fits, value))


TEXT = Kind("text in quotes", lambda x: isinstance(x, str) and bool(x.strip()) and "\0" not in x)
NUMBER = Kind("a number", _is_number)
CHECKSUM = Kind(
    "a SHA-256 of 64 hexadecimal digits, in quotes",
    lambda x: isinstance(x, str) and bool(re.fullmatch("[0-9a-fA-F]{64}", x)),
)
SETTING = Kind("text in quotes, as in job.ini", lambda x: isinstance(x, str | int | float))
_WHOLE = Kind("a whole number", lambda x: type(x) is int)
_SWITCH = Kind("true or false, without quotes", lambda x: isinstance(x, bool))
_NAMES = Kind('a list of names, as in ["A", "B"]', lambda x: _is_list(x, TEXT.fits))
_PAIR = Kind("two numbers in square brackets", lambda x: _is_list(x, _is_number) and len(x) == 2)
_SIGMA = Kind("a number, or text in quotes", lambda x: _is_number(x) or TEXT.fits(x))


class Key(NamedTuple):
    """A choice. A ``default`` of `AUTO`, "" or [] stands for an option that was not given."""

    kind: Kind
    default: Any
    comment: str

    def is_unset(self, value: Any) -> bool:
        return self.default in (AUTO, "", []) and value == self.default


#: The choices that are not fields of `TableOptions`.
OF_THE_JOB = {
    "regions": Key(
        _NAMES,
        AUTO,
        'The tectonic regions for the models of the region "*", as a list of names. By default a '
        "fitted model takes the shallow crustal ones, and site and null take them all.",
    ),
    "marginal": Key(
        _SWITCH, False, "One branch for each backbone: the mean hazard, without fractiles."
    ),
    "keep_settings": Key(
        _SWITCH, False, "Keep the settings that spoil non-ergodic results, such as ps_grid_spacing."
    ),
    "spectral_shape": Key(
        TEXT,
        AUTO,
        'For response spectra from an EAS model: the ergodic EAS model to borrow, such as "BA18".',
    ),
}
#: The fields of `TableOptions`, apart from ``max_distance``, which the job sets.
OF_THE_TABLES = {
    "site_terms": Key(
        TEXT,
        "",
        "A file of your own site terms, named from this file's folder. Without one, the model "
        "site takes the job's amplification_csv, if it has one.",
    ),
    "known_site_term": Key(
        _PAIR, [], "Or one term for every site and IMT, as [mean, sd] in ln units."
    ),
    "site_terms_replace": Key(
        TEXT,
        AUTO,
        'What your terms replace in a fitted model: the site-"specific" term, or the "whole" site '
        "effect.",
    ),
    "aleatory_site_term": Key(
        _SWITCH, False, "Leave the site-specific term in sigma, and out of the branches."
    ),
    "stations": Key(
        _NAMES, [], "Recording stations, each of which gives its terms to the nearest site."
    ),
    "sigma": Key(
        _SIGMA,
        AUTO,
        'Sigma without the site-specific term: "single-station", a file, a total in ln units, '
        'totals by magnitude ("5:0.62,6.5:0.46"), tau and phi by magnitude '
        '("5:0.36:0.5,6.5:0.25:0.39"), "backbone", "published", "ASK14" or "CY14".',
    ),
    "keep_total_variance": Key(
        _SWITCH,
        False,
        "Take from the branches what your sigma adds to the model's own, or the reverse.",
    ),
    "realizations": Key(_WHOLE, AUTO, "The number of draws of the terms."),
    "seed": Key(_WHOLE, TableOptions.seed, "The same seed and choices give the same tables."),
    "nine_branches": Key(_SWITCH, False, "Kotha and Traversa's tree instead of realizations."),
    "independent_frequencies": Key(
        _SWITCH, False, "No correlation, and no borrowing, between IMTs."
    ),
    "same_terms": Key(
        _SWITCH,
        False,
        "For a model of paths: do not work out its residuals anew against each backbone.",
    ),
    "spacing": Key(NUMBER, AUTO, "The step of the tables' grid, in degrees."),
    "lookup": Key(
        TEXT, AUTO, 'Where a rupture reads a table: at its "closest" point or its "hypocentre".'
    ),
    "layout": Key(
        TEXT, AUTO, 'Store a grid for each site ("net"), or the terms that form it ("parts").'
    ),
    "magnitude_range": Key(
        _PAIR, AUTO, "For response spectra from an EAS model: the magnitudes, as [low, high]."
    ),
    "fourier_variance": Key(
        _SWITCH,
        False,
        "For those too: take the factors and sigma as random vibration theory gives them, instead "
        "of keeping the backbone's variance.",
    ),
}
KEYS = OF_THE_JOB | OF_THE_TABLES
#: The keys that are not named as their flags are.
_OF_FLAGS = {"trt": "regions", "station": "stations", "model": "model", "param": "the parameter"}


def with_keys(message: str) -> str:
    """Rewrite a message's flags as the study's keys. A whole command in backquotes stays."""

    def key(match: re.Match[str]) -> str:
        name = (match[1] or "").replace("-", "_")
        return name if name in KEYS else _OF_FLAGS.get(name, match[0])

    return re.sub(r"`[^`\n]*`|(?<![^\s(])--([a-z][a-z-]*)(?![\w=/-]|\.\w)", key, message)
