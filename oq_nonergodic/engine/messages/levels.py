"""Which of the engine's messages a user must see."""

import logging
import re
from pathlib import Path

_OUR_FOLDER = Path(__file__).parents[2]

#: How the warnings begin that say nothing of the results, in engines 3.23, 3.25 and 3.26.
_ROUTINE = (
    r"\S+@\S+ running .* --hc=",
    r"Using \d+ \w+ workers",
    r"Disabled distribution",
    r"num_cores=\d+ but tot_cores=",
    r"NUMBA_DISABLE_JIT is set",
    r"Sent \d+ \S+ tasks",
    r"Importing (\d+ files, |\S+\.(csv|hdf5)$)",
    r"Global RateMap of ",
    r"The global pmap would require ",
    r"There are \d+ multiFaultSources ",
    r"This is a (regular |tiling )?calculation with \d+ ",
    r"The estimated number of contexts is way off",
    r"There were (\d+ )?slow task",
    r"Stored .+ on .+ in \d+ seconds",
    # Advice for the speed of a mean alone, which would cost the branches.
    r"You should set (use_rates=true|number_of_logic_tree_samples=0)$",
    # The traceback of a job that fails. Its error is raised as well.
    r'(Traceback \(most recent call last\):\s+)?\s*File ".+", line \d+',
)
#: How the prints and the lesser records begin that a user must see all the same.
_UNDERSTATED = (
    r"Starting from a hazard .* obsolete version",
    r"\d+ assets were discarded",
    r"Memory occupation \d+%",  # the engine waits until there is more
)


def _begins_as(patterns: tuple[str, ...], text: str) -> bool:
    return any(re.match(pattern, text) for pattern in patterns)


def level_of_message(text: str, level: int) -> int:
    """Return our level for one of the engine's own messages. An unknown warning stays a warning."""
    if level >= logging.WARNING:
        return logging.DEBUG if _begins_as(_ROUTINE, text) else level
    return logging.WARNING if _begins_as(_UNDERSTATED, text) else logging.DEBUG


def describe_warning(
    message: Warning | str, category: type[Warning], filename: str, line: int
) -> tuple[int, str]:
    """Return the level and the text of a Python warning.

    The engine's own kinds, as for an unverified GSIM, are for the user. So is trouble with
    numbers in our code. The rest speak to programmers.
    """
    if category.__module__.startswith("openquake"):
        return logging.WARNING, str(message)
    is_ours = issubclass(category, RuntimeWarning) and Path(filename).is_relative_to(_OUR_FOLDER)
    text = f"{category.__name__} at {filename}:{line}: {message}"
    return logging.WARNING if is_ours else logging.INFO, text
