"""Components of motion, under the engine's names for them."""

import re

from oq_nonergodic.errors import InputError, listing

ROTD50, ROTD100, GEOMETRIC_MEAN = "RotD50", "RotD100", "GEOMETRIC_MEAN"
LARGER, VERTICAL = "GREATER_OF_TWO_HORIZONTAL", "VERTICAL"
#: The two horizontals as recorded, and their quadratic mean, which is what EAS means.
FIRST, SECOND, QUADRATIC_MEAN = "H1", "H2", "QUADRATIC_MEAN"

#: By component: our word for it, and a pattern of the others.
_WORDS = {
    ROTD50: ("RotD50", r"50(\.0*)?"),
    ROTD100: ("RotD100", r"100(\.0*)?"),
    GEOMETRIC_MEAN: ("geometric-mean", r"gm|geo(metric)?.?mean"),
    "GMRotI50": ("GMRotI50", "roti50"),
    LARGER: ("larger", r"greater.of.two.*"),
    "RANDOM_HORIZONTAL": ("random", "random.horizontal"),
    VERTICAL: ("vertical", r"v|z|up|u.?d|vert|[behs][hngl]z"),
}


def word(component: str) -> str:
    """Return a component as the user would write it."""
    return _WORDS[component][0] if component in _WORDS else component.lower().replace("_", " ")


def parse(text: str) -> str | None:
    """Return the component that a text names, if any."""
    for component, (own, others) in _WORDS.items():
        if re.fullmatch(f"{own}|{others}", text.strip(), re.IGNORECASE):
            return component
    return None


def standard(text: str) -> str:
    """Return the component that the user names, or raise."""
    if (component := parse(text)) is None:
        raise InputError(f"Unknown component {text!r}. Choose from {listing(map(word, _WORDS))}.")
    return component
