"""Tables of text as people save them: CSV in any dialect, or xlsx."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.io.files import PathLike, decode, read_bytes, write_text
from oq_nonergodic.io.provenance import Provenance, provenance_of
from oq_nonergodic.io.workbooks import Workbook

MAX_ROWS = 1_000_000
_HEADER_SEARCH_ROWS = 50
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_MISSING_CODES = (-999.0, -9999.0, -99999.0)
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")
_DECIMAL_POINT = re.compile(r"[+-]?\d*\.\d+(?:[eE][+-]?\d+)?")
_CODE = re.compile(r"-?\d+ ?= ?\w")
_ESCAPED_FORMULA = ("=", "+", "-", "@", "\t", "\r")

#: A line's number, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """Cells as stripped text, with axes (row, column), and the file's line number of each row.

    ``name`` is that of a workbook's sheet, and empty for text. ``remarks`` holds the lines
    above the headers, and the comments below them.
    """

    path: str
    headers: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    provenance: Provenance
    name: str = ""
    remarks: str = ""


def _plain(text: str) -> str:
    """Replace full-width letters, digits and signs by their ordinary forms."""
    return text.translate(_FULL_WIDTH)


def simplify(header: str) -> str:
    """Reduce a header to lower-case letters, digits and points, for comparison."""
    return re.sub(r"[\W_]+", "", _plain(header).lower().replace(".", "p"))


def _text_rows(lines: Iterable[str], delimiter: str, path: PathLike) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check the quotes.") from None


def _header(rows: Sequence[Row], known: Callable[[str], bool]) -> tuple[int, int]:
    """Return the number of known headers in the row that has most, and that row's position."""
    counts = [sum(known(cell.strip()) for cell in row) for _, row in rows[:_HEADER_SEARCH_ROWS]]
    return (max(counts), int(np.argmax(counts))) if counts else (0, 0)


def _delimiter(head: list[str], path: PathLike, known: Callable[[str], bool]) -> str:
    """Return the mark that divides both the header and the rows under it.

    Spaces divide a wordy header into known words, but leave its rows whole.
    """

    def merit(mark: str) -> tuple[bool, int]:
        rows = _text_rows(head, mark, path)
        count, position = _header(rows, known)
        widths = [len(row) for _, row in rows[position:] if "".join(row).strip()]
        return count > 0 and 2 * max(widths[1:], default=0) > widths[0] > 1, count

    return max(",;\t| ", key=merit)


def _sheet_with_records(book: Workbook, known: Callable[[str], bool], option: str | None) -> str:
    """Return the one sheet that has our headers above some rows. Covers and notes have not."""
    counts = {}
    for name in book.names:
        head = book.rows(name, _HEADER_SEARCH_ROWS + 1)
        count, position = _header(head, known)
        has_data = any("".join(row).strip() for _, row in head[position + 1 :])
        counts[name] = count if has_data else 0
    most = max(counts.values())
    rivals = [name for name, count in counts.items() if count > 1 and 2 * count > most]
    if len(rivals) > 1:
        remedy = f"Choose one with {option} NAME" if option else "Save the right one by itself"
        raise InputError(
            f"{book.path} has several sheets with records: {listing(map(repr, rivals), 20)}. "
            f"{remedy}."
        )
    return max(counts, key=counts.__getitem__)


def _rows(
    data: bytes, path: PathLike, known: Callable[[str], bool], name: str | None, option: str | None
) -> tuple[list[Row], str]:
    """Return all the rows, and the name of their sheet if they are a workbook's."""
    if data.startswith(b"PK\x03\x04"):
        book = Workbook(data, path)
        name = book.find(name) if name else _sheet_with_records(book, known, option)
        return book.rows(name, MAX_ROWS + _HEADER_SEARCH_ROWS + 1), name
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old Excel file (.xls). Save it as xlsx or CSV.")
    if name:
        raise InputError(f"{path} is not a workbook, so it has no sheet {name!r}. Drop {option}.")
    lines = io.StringIO(decode(data, path)).readlines()
    _check_length(len(lines), path)
    return _text_rows(lines, _delimiter(lines[:_HEADER_SEARCH_ROWS], path, known), path), ""


def _rejoined(headers: list[str], rows: list[Row]) -> list[str]:
    """Mend headers that were split at their own separators, which shifts them off their columns.

    "Latitude (deg" and "positive N)" are one header, as are "Extensional: 1=Yes" and "0=No".
    The mended ones are taken only if no row is wider than they are.
    """
    joined: list[str] = []
    for cell in headers:
        is_open = bool(joined) and joined[-1].count("(") > joined[-1].count(")")
        if is_open or (joined and _CODE.match(cell) and _CODE.search(joined[-1])):
            joined[-1] += f", {cell}"
        else:
            joined.append(cell)
    is_closed = joined[-1].count("(") <= joined[-1].count(")")
    if len(joined) == len(headers) or not is_closed:
        return headers
    return headers if any("".join(row[len(joined) :]).strip() for _, row in rows) else joined


def _check_length(rows: int, path: PathLike) -> None:
    if rows > MAX_ROWS + _HEADER_SEARCH_ROWS:
        raise InputError(f"{path} has {rows:,} rows; the limit is {MAX_ROWS:,}. Split it.")


def read_sheet(
    path: PathLike, known: Callable[[str], bool], name: str | None = None, option: str | None = None
) -> Sheet:
    """Read a CSV or xlsx file. Its header is the early row with most ``known`` cells.

    ``name`` chooses a workbook's sheet, and ``option`` is how the user can give that.
    """
    data = read_bytes(path)
    rows, name = _rows(data, path, known, name, option)
    _check_length(len(rows), path)
    first_with_text = next((row for _, row in rows if "".join(row).strip()), None)
    if first_with_text is None:
        raise InputError(f"{path} is empty.")
    known_headers, header_position = _header(rows, known)
    if not known_headers:
        start = ", ".join(first_with_text)[:200]
        raise InputError(f"{path} has no header row with known columns; it starts {start!r}.")
    headers = [_plain(cell).strip() for cell in rows[header_position][1]]
    while not headers[-1]:
        headers.pop()
    headers = _rejoined(headers, rows[header_position + 1 :])
    body = _body(rows[header_position + 1 :], headers, path)
    cells = np.array([cells for _, cells in body], dtype=object)
    lines = np.array([line for line, _ in body])
    above, below = rows[:header_position], rows[header_position + 1 :]
    comments = [one for one in below if one[1] and _is_comment(one[1], len(headers))]
    remarks = "\n".join(" ".join(row) for _, row in above + comments)
    return Sheet(str(path), tuple(headers), cells, lines, provenance_of(path, data), name, remarks)


def _body(rows: list[Row], headers: list[str], path: PathLike) -> list[Row]:
    """Return the rows of data, each as wide as the headers. Those may be repeated among them."""
    width, body = len(headers), []
    for line, row in rows:
        cells = [cell.strip() for cell in row]
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {width} headers. "
                "Look for a stray separator, or decimal commas in a comma-separated file."
            )
        if any(cells) and cells[:width] != headers and not _is_comment(cells, width):
            body.append((line, cells[:width] + [""] * (width - len(cells))))
    if not body:
        raise InputError(f"{path} has a header and no data rows.")
    return body


def _is_comment(cells: list[str], width: int) -> bool:
    return cells[0].startswith("#") and sum(map(bool, cells)) < min(width, 3)


def _parse(text: np.ndarray) -> np.ndarray:
    def one(cell: str) -> float:
        try:
            return np.nan if "_" in cell else float(cell)
        except ValueError:
            return np.nan

    return np.array([one(cell) for cell in text], dtype=float)


def _uses_points(sheet: Sheet, columns: Sequence[int]) -> bool:
    return any(_DECIMAL_POINT.fullmatch(cell) for cell in sheet.cells[:, columns].flat)


def is_blank(cell: str) -> bool:
    """Tell whether a cell is empty, or a word for that such as NA."""
    return cell.lower() in _BLANKS


def as_number(cell: str) -> float:
    """Read one text as a number with a decimal point or comma, or as NaN."""
    cell = _plain(cell).replace("\N{MINUS SIGN}", "-")
    return _parse(np.array([cell.replace(",", ".")], dtype=object))[0]


def numbers(
    sheet: Sheet, columns: Sequence[int], missing: Collection[float] = _MISSING_CODES
) -> tuple[np.ndarray, np.ndarray]:
    """Read columns as numbers, with decimal points or commas but not both.

    Returns the values, NaN where there is none, and a mask of the cells that hold something
    other than a number, a blank or a code for "missing". Both have axes (row, column).
    """
    text = sheet.cells[:, list(columns)]
    values = _parse(text.ravel()).reshape(text.shape)
    unreadable = np.isinf(values)
    commas_allowed = None
    for row, column in zip(*np.nonzero(np.isnan(values)), strict=True):
        cell = _plain(text[row, column]).replace("\N{MINUS SIGN}", "-")
        if is_blank(cell):
            continue
        if _DECIMAL_COMMA.fullmatch(cell):
            commas_allowed = commas_allowed or not _uses_points(sheet, list(columns))
            if not commas_allowed:
                raise InputError(
                    f"{sheet.path}, line {sheet.lines[row]}: {cell!r} has a comma, and other "
                    "numbers have points. Use one decimal mark and no thousands separator."
                )
            cell = cell.replace(",", ".")
        values[row, column] = _parse(np.array([cell], dtype=object))[0]
        unreadable[row, column] = not np.isfinite(values[row, column])
    values[unreadable | np.isin(values, list(missing))] = np.nan
    return values, unreadable


def write_csv(path: PathLike, frame: pd.DataFrame) -> Path:
    """Write a CSV file atomically. Text that a spreadsheet would run as a formula is quoted."""

    def as_text(cell: object) -> object:
        risky = isinstance(cell, str) and cell.startswith(_ESCAPED_FORMULA)
        return f"'{cell}" if risky else cell

    text = {
        name: frame[name].map(as_text) for name in frame if frame[name].dtype.kind not in "fiub"
    }
    content = frame.assign(**text).to_csv(index=False, float_format="%.9g", lineterminator="\n")
    return write_text(path, content)
