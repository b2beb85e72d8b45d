"""Warnings as values. Code decides by a notice's code and level, and never by its words.

A notice goes to the package's log, from which the command line prints it. For a Python program it
is also a `NonErgodicWarning`.
"""

import logging
import re
from collections.abc import Iterable
from typing import Any

#: A remark tells how a result was made. A warning tells why it may not be what the user expects.
REMARK, WARNING = logging.INFO, logging.WARNING

# Most codes stand only where their notice is made. These are the ones that a reader acts on.
#: All the tectonic regions take the same realization on each logic-tree path.
REGIONS_TIED = "regions-tied"
#: Some of them draw their realizations independently.
REGIONS_NOT_TIED = "regions-not-tied"
#: A warning that `convert` gave, repeated when the converted job runs.
FROM_CONVERSION = "from-conversion"
#: The code of a warning that the engine gave, and of a sentence that a file holds without a code.
FROM_ENGINE, FROM_FILE = "from-engine", "from-file"

#: What a notice of `FROM_CONVERSION` concerns.
CONVERSION = "When the job was converted"
#: How a notice begins in the engine's log.
IN_ENGINE_LOG = "oq-nonergodic: "

log = logging.getLogger(__name__)


class Notice(str):
    """A warning or a remark. As a string it is the whole sentence, with what it concerns in front.

    Attributes
    ----------
    code : str
        The kind of notice, such as ``"far-from-stations"``. It stays when the words change.
    text : str
        The sentence, without what it concerns.
    level : int
        `WARNING` or `REMARK`, which are the levels WARNING and INFO of `logging`.
    concerns : str
        A file, a table, a site label or a step, or "" for the whole result.
    """

    code: str
    text: str
    level: int
    concerns: str

    def __new__(cls, code: str, text: str, level: int = WARNING, concerns: str = "") -> "Notice":
        notice = super().__new__(cls, f"{concerns}: {text}" if concerns else text)
        notice.code, notice.text, notice.level = code, str(text), level
        notice.concerns = str(concerns)
        return notice

    def __reduce__(self) -> tuple[Any, ...]:
        return Notice, (self.code, self.text, self.level, self.concerns)

    @property
    def gist(self) -> str:
        """The notice without a table's name, under which a report repeats that table's own."""
        first, _, rest = self.concerns.partition(": ")
        if not first.endswith(".hdf5"):
            return str(self)
        return f"{rest}: {self.text}" if rest else self.text

    def concerning(self, subject: object) -> "Notice":
        """Return the same notice with a subject, such as a table's name, in front."""
        concerns = f"{subject}: {self.concerns}" if self.concerns else str(subject)
        return Notice(self.code, self.text, self.level, concerns)


class NonErgodicWarning(UserWarning):
    """A warning about an input or a result. Its message begins with its code, for filters.

    Attributes
    ----------
    notice : Notice
        The warning's code, its text, and what it concerns.

    Examples
    --------
    >>> import warnings
    >>> import oq_nonergodic as nonergodic
    >>> with warnings.catch_warnings(action="error", category=nonergodic.NonErgodicWarning):
    ...     try:
    ...         nonergodic.build_tables("france", [(43.7, 5.8, 800)], ["EAS(5)"])
    ...     except nonergodic.NonErgodicWarning as warning:
    ...         print(warning.notice.code)
    far-from-stations
    """

    def __init__(self, notice: Notice) -> None:
        super().__init__(notice)
        self.notice = notice

    def __str__(self) -> str:
        return f"{self.notice.code}: {self.notice}"


def has(notices: Iterable[Notice], code: str) -> bool:
    """Tell whether any of some notices is of one kind."""
    return any(notice.code == code for notice in notices)


def give(*notices: Notice) -> None:
    """Tell the user."""
    for notice in notices:
        log.log(notice.level, "%s", notice, extra={"notice": notice})


def warn(code: str, text: str, concerns: object = "") -> None:
    """Make a warning and tell the user."""
    give(Notice(code, text, WARNING, str(concerns)))


def give_in_engine(*notices: Notice) -> None:
    """Tell the user from inside a job. Plain `oq` shows only the root logger's warnings."""
    for notice in notices:
        logging.warning("%s%s", IN_ENGINE_LOG, notice, extra={"notice": notice})


def of_record(record: logging.LogRecord) -> Notice:
    """Return the notice that a record of the log carries. One without any is the engine's."""
    return getattr(record, "notice", None) or Notice(
        FROM_ENGINE, record.getMessage(), record.levelno
    )


def _classified(sentence: str) -> Notice:
    """Return the notice for a sentence that a file holds without its code.

    This is the only place that reads our own words. They are those of files that exist, so they
    must stay as they are when a notice is reworded.
    """
    if sentence.startswith(start := "When the job was converted: "):
        return Notice(FROM_CONVERSION, sentence.removeprefix(start), WARNING, start[:-2])
    if sentence == "The tectonic regions take the same realization on every path.":
        return Notice(REGIONS_TIED, sentence, REMARK)
    code = REGIONS_NOT_TIED if "could not be tied" in sentence else FROM_FILE
    if of_table := re.fullmatch(r"(\S+\.hdf5): (.+)", sentence, re.DOTALL):
        return Notice(code, of_table[2], WARNING, of_table[1])
    return Notice(code, sentence)


def restored(entries: Iterable[str | dict[str, Any]]) -> tuple[Notice, ...]:
    """Return the notices in a file's JSON, or among the plain strings that a caller gave."""

    def restore(entry: str | dict[str, Any]) -> Notice:
        if isinstance(entry, dict):
            return Notice(**entry)
        return entry if isinstance(entry, Notice) else _classified(entry)

    return tuple(map(restore, entries))


def as_fields(notices: Iterable[Notice]) -> list[dict[str, Any]]:
    """Return notices for JSON, with all their fields."""
    return [dict(vars(notice)) for notice in notices]


def for_file(notices: Iterable[Notice]) -> list[str | dict[str, Any]]:
    """Return notices for the JSON of a table, a model or a result.

    Those formats hold sentences. A notice is written with its fields only if a reader would
    otherwise act differently on it. Until they are written, all keep their codes.
    """
    acted_on = (REGIONS_TIED, REGIONS_NOT_TIED, FROM_CONVERSION)

    def effect(notice: Notice) -> tuple[str | None, int]:
        return notice.code if notice.code in acted_on else None, notice.level

    return [
        notice if effect(_classified(str(notice))) == effect(notice) else dict(vars(notice))
        for notice in notices
    ]
