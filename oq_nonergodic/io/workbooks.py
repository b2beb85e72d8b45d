"""The sheets of an xlsx file, as rows of text."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import MAX_TEXT_BYTES, PathLike


class Workbook:
    """An xlsx file, whose sheets are read only when asked for. Formulas give their last values."""

    def __init__(self, data: bytes, path: PathLike) -> None:
        import openpyxl

        self.path = path
        with self._errors(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
        if not any(member.filename == "[Content_Types].xml" for member in members):
            inside = listing(member.filename for member in members)
            raise InputError(
                f"{path} is a zip of {inside}. Unpack it, and give a CSV or xlsx file."
            )
        if sum(member.file_size for member in members) > 2 * MAX_TEXT_BYTES:
            raise InputError(f"{path} unpacks to more than 1 GB. Save the needed columns as CSV.")
        with self._errors():
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        self._sheets = {sheet.title: sheet for sheet in book.worksheets}
        self.names = list(self._sheets)
        if not self.names:
            raise InputError(f"{path} is empty.")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles that it cannot keep
                yield
        except Exception as error:  # openpyxl has no exception type of its own for bad files
            raise InputError(
                f"{self.path} is not a readable xlsx file ({error}). Save it again."
            ) from None

    def find(self, name: str) -> str:
        """Return a sheet's own spelling of its name. Letter case does not matter."""
        for own in self.names:
            if own.strip().casefold() == name.strip().casefold():
                return own
        sheets = listing(map(repr, self.names), 20)
        raise InputError(f"{self.path} has no sheet {name!r}. Choose from {sheets}.")

    def rows(self, name: str, most: int) -> list[tuple[int, list[str]]]:
        """Return a sheet's first rows, each with its number."""
        sheet = self._sheets[name]
        sheet.reset_dimensions()  # some programs declare too few rows
        with self._errors():
            first = itertools.islice(sheet.iter_rows(values_only=True), most)
            return [
                (line, ["" if cell is None else str(cell) for cell in row])
                for line, row in enumerate(first, 1)
            ]
