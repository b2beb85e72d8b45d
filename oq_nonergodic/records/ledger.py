"""The account of reading a flatfile: what was dropped and why, and what the user was warned of."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError, counted, listing

_COLUMNS = ["line", "imt", "reason", "cause"]


def lines_text(lines: Sequence[int] | pd.Index | pd.Series) -> str:
    """Return "line 4", or "lines 4, 5, 6 and 12 more"."""
    return ("line " if len(lines) == 1 else "lines ") + listing(lines, 5)


class NothingLeftError(InputError):
    """Every row that was read has been dropped."""


class Ledger:
    """Collects dropped rows and values, and warnings."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.warnings: list[notices.Notice] = []
        self._entries: list[pd.DataFrame] = []

    def warn(self, code: str, text: str) -> None:
        """Give a warning about the file, and keep it for the model's record."""
        if text not in self.warnings:
            self.warnings.append(notices.Notice(code, text))
            notices.warn(code, text, self.path)

    def drop(
        self,
        lines: pd.Index,
        cause: str,
        reasons: Sequence[str] | str | None = None,
        imt: str = "",
    ) -> None:
        """Note rows, or with ``imt`` their values there, as dropped.

        ``cause`` is what they share, with any remedy. ``reasons`` gives each row's particulars.
        """
        if len(lines):
            entries = np.asarray(lines), imt, cause if reasons is None else reasons, cause
            self._entries.append(pd.DataFrame(dict(zip(_COLUMNS, entries, strict=True))))

    def keep(
        self, rows: pd.Index, bad: pd.Series, cause: str, reasons: pd.Series | str | None = None
    ) -> pd.Index:
        """Drop those of ``rows`` that are ``bad``, and return the others. Series are by line."""
        dropped = rows[bad[rows].to_numpy(dtype=bool)]
        self.drop(
            dropped, cause, list(reasons[dropped]) if isinstance(reasons, pd.Series) else reasons
        )
        return rows.difference(dropped)

    def dropped(self) -> pd.DataFrame:
        """Return the ``line``, ``imt``, ``reason`` and ``cause`` of all that was dropped."""
        entries = pd.concat(self._entries or [pd.DataFrame(columns=_COLUMNS)], ignore_index=True)
        return entries.sort_values("line", kind="stable")

    def summary(self) -> list[str]:
        """Return a sentence for each cause, with its count and first lines, the commonest first."""
        dropped, sentences = self.dropped(), []
        groups = dropped.groupby([dropped["imt"] != "", "cause"], sort=False)
        for (are_values, cause), group in sorted(groups, key=lambda g: (g[0][0], -len(g[1]))):
            count = counted(len(group), "value" if are_values else "row")
            first, lines = group.iloc[0], group["line"].unique()
            if are_values:
                count += f" of {listing(group.sort_index()['imt'].unique(), 3)}"
            where = lines_text(lines)
            if not cause.startswith(first["reason"]):
                on = "" if len(group) == 1 else f"on line {first['line']}, "
                where += f"; {on}{first['reason']}"
            what, _, remedy = cause.partition(". ")
            sentences.append(f"{count}: {what} ({where}).{f' {remedy}.' if remedy else ''}")
        return sentences

    def nothing_left(self, what: str = "row") -> InputError:
        """Return the error for a file of which nothing remains."""
        causes = "".join(f"\n  {sentence}" for sentence in self.summary()[:6])
        return NothingLeftError(f"{self.path} has no usable {what}. Dropped:{causes}")
