"""Parse a table of numbers, as MATLAB, NumPy, pandas and spreadsheets write it.

`parse_table` splits the text into cells and headings, and the `extract_*` functions apply the
headings. A heading that may change the meaning of the values is either applied or rejected.
"""

import csv
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .layout import PATH, REALISATION, RX, TX, Axes

MAX_TEXT_BYTES = 2**25
UNSUPPORTED = "the formats are .npy, .npz, MAT-files, HDF5 and a table of numbers in text"

_NORMALIZED = str.maketrans("−‐‑‒–—\xa0\u202f\u2009", "------   ", "\ufeff\u200b\u200e\u200f\x1a")
_MARK = r"#(?![A-Z/0]{3,}[!?]|N/A|NV\b|##+\s*[,;])|%|//"  # #DIV/0! and #N/A are cells
_COMMENT = re.compile(rf'^\s*"?(?:{_MARK})|\s(?:{_MARK})(?![,;\t]|$)')
_PAIR = re.compile(r"\(\s*([-+\d.eE]+)\s*,\s*([-+\d.eE]+)\s*\)")  # (1,2), from C++ and Fortran
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([-+]) +(?=[\d.,eE+-]{0,40}\*?[ijIJ])")  # 1 + 2i
# A missing value, or a number with a typing error such as O.5 or 1.2x.
_MALFORMED = re.compile(r"(?i)#.+|n/?a|null|none|[^\s/]*(\d[.,]|[.,]\d)\S*|[-+(\[]*\d+.?|[\W\d]+")
# Binary data, JSON, markup, a printed array, Matrix Market, or Octave's text format.
_OTHER_FORMAT = re.compile(r"(?s).{,999}[\0-\x08]|\s*([\[{<]|%%MatrixMarket)|.{,999}\n# type: ")
_TIMESTAMP = re.compile(r"\d+([-./])\d+\1\d+([ T]\d+:[\d:]+)?")
_LABEL_HEADING = re.compile(r"(?i)names?|label|id|date|site|notes?|comments?|remarks?")
# Without one of these, a comment or a line of words between spaces is prose and not a header.
_HEADER_WORD = re.compile(r"(?i)[a-z]_?\d|(?<![a-z])(re|im|real|imag|[xyz]|[rt]x|db)(?![a-z])")

# For each spelling of the real part, those of the imaginary part.
_PARTS = {"real": "imag imaginary img im", "re": "im imag", "r(?![a-z])": "i", "i(?![a-z])": "q"}
_AXIS_WORDS = {
    REALISATION: "reali[sz]ation|snapshot|sample|trial|run|frame|time|user|ue|subcarrier|freq.*",
    RX: "rx|receiver?|antenna|row",
    TX: "tx|transmit(ter)?|pinch|col(umn)?",
    PATH: "path|tap",
}
_INDEX_SUFFIX = r"( ant\w*)? ?(idx|index|id|no|stamp| .?s|.?hz)?"
_ROW_NUMBER = r"(?i)|#|[ikn]|id|idx|index|no\.?|nr|unnamed: 0"
_POLAR = r"\b(mag\w*|abs|amp\w*|db[mw]?|power|loss|phase|angle|arg|deg\w*|rad\w*)\b"
_SUMMARY_ROW = "^(total|sum|mean|average)$"
_TRANSPOSED = r"transpos|\brows? (are )?(tx|transmit|pinch)|\bcolumns? (are )?(rx|receive)"
_OTHER_LENGTH = r"\b([nµμumcdk]m(?! ?wave)|\w{4,5}met[er]+s?|f[eo]*t|inch(es)?|wavelengths)\b"
_COORDINATE = r"(p|pos\w*|coord\w*|loc\w*|pinch|pa)? ?({}) ?(pos\w*|coord\w*)?( m|( in)? met\w+)?"


class Table(NamedTuple):
    values: np.ndarray  # complex only if some cell has an imaginary part
    cells: np.ndarray  # the text of `values`
    line_numbers: list[int]
    headings: list[str]  # one for each column, with its unit. Empty strings without a header
    notes: list[str]  # the lines above the table
    labels: list[str]  # the cells of the columns of text


def parse_table(content: bytes) -> Table:
    """Parse one table. A line or a cell that may be data is never dropped."""
    lines = {}
    comments = {}
    text = content.decode(json.detect_encoding(content), "replace").translate(_NORMALIZED)
    if _OTHER_FORMAT.match(text):
        raise ValueError(UNSUPPORTED)
    for number, line in enumerate(text.splitlines(), 1):
        line, *comment = _COMMENT.split(line, 1) if re.search("[#%/]", line) else [line]
        if line.strip(' \t,;|"'):
            lines[number] = _PAIR.sub(r"\1+\2j", _SPACED_SIGN.sub(r"\1", line))
        elif comment:
            comments[number] = comment[0].strip(' ,;"')
    delimiter = max(";\t|, ", key=lambda mark: _score_delimiter([*lines.values()][-3:], mark))
    rows = {number: _split_cells(line, delimiter) for number, line in lines.items()}
    last_row = next(reversed(rows.values()), [])
    preamble = [*itertools.takewhile(lambda number: _is_preamble(rows[number], last_row), rows)]
    line_numbers = [*rows][len(preamble) :]
    if not line_numbers or len(rows) * max(map(len, rows.values())) > MAX_TEXT_BYTES:
        raise ValueError(UNSUPPORTED)
    columns = [*itertools.zip_longest(*(rows[n] for n in line_numbers), fillvalue="")]
    width = max(index + 1 for index, column in enumerate(columns) if any(column))
    notes = [(comments | lines)[n] for n in sorted([*preamble, *comments]) if n < line_numbers[0]]
    headings = [""] * len(columns)
    for note in reversed(notes):
        is_comment = note in comments.values()
        note_delimiter = max(delimiter + ", ", key=note.__contains__) if is_comment else delimiter
        cells = _split_cells(note, note_delimiter)
        is_prose = (is_comment or delimiter == " ") and not _HEADER_WORD.search(note)
        fits = width <= len(cells) and width / 2 < 1 + sum(map(bool, cells[1:])) <= len(columns)
        # The row below holds units, or nothing, if it has at most two distinct words.
        is_extensible = len({*headings} - {""}) <= 2 and not re.search(r"\d", "".join(headings))
        if fits and is_extensible and not is_prose:
            pairs = itertools.zip_longest(cells[: len(columns)], headings, fillvalue="")
            headings = [f"{name} {unit}".strip() for name, unit in pairs]
    kept = [i for i, column in enumerate(columns) if not _is_label_column(i, column, headings[i])]
    labels = [cell for i, column in enumerate(columns) if i not in kept for cell in column]
    grid = np.array([columns[i] for i in kept or [0]], object).T
    values = _parse_cells(grid, line_numbers, delimiter)
    return Table(values, grid, line_numbers, [headings[i] for i in kept], notes, labels)


def _split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter in ", ":
        line = line.replace("\t", " ").strip().rstrip(";")  # MATLAB ends a row with a semicolon
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _score_delimiter(lines: list[str], delimiter: str) -> tuple[float, int]:
    """Return the fraction and the count of cells that are numbers."""
    cells = [cell for line in lines for cell in _split_cells(line[:10_000], delimiter) if cell]
    number_count = np.isfinite([*map(_parse_number, cells)]).sum()
    return number_count / max(len(cells) + "".join(cells).count(";"), 1), number_count


def _parse_number(cell: str) -> complex:
    """Return NaN if `cell` is no number. (2.5) is none, since accountants mean -2.5 by it."""
    literal = cell.lower().replace("im", "j").replace("i", "j").replace("*j", "j")
    literal = literal.lstrip("'").replace("+-", "-").replace(",", ".").replace("d", "e")
    try:
        return complex(literal) if "j" in literal or "(" not in literal else np.nan
    except ValueError:
        return np.nan


def _is_word(cell: str) -> bool:
    """Return whether `cell` is text, and not a valid, missing or mistyped number."""
    if cell.lower() in ("", "nan", "inf") or _MALFORMED.fullmatch(cell):
        return cell in ("#", "-", "[-]", "°")
    return cell.lower() == "im" or bool(np.isnan(_parse_number(cell)))


def is_sequence(cells: list[str]) -> bool:
    """Return whether `cells` are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in (0, 1))


def _is_preamble(row: list[str], last_row: list[str]) -> bool:
    """Return whether `row` is a title or a header, and cannot be a mistyped row of numbers."""
    cells = [*filter(None, row)]
    # pandas numbers its columns from 0, after an empty cell if it also numbers the rows.
    is_pandas = (row[0] == "0" and "j" in last_row[0]) or (not row[0] and bool(last_row[0]))
    pairs = itertools.zip_longest(row, last_row, fillvalue="")
    value_cells = [cell for cell, below in pairs if cell and not _is_word(below)]
    non_words = [cell for cell in value_cells if not _is_word(cell)]
    if not _is_word(cells[0]) or any(re.search(r"\d\*?[ijIJ]\)?$", cell) for cell in non_words):
        return is_sequence(cells) if is_pandas else bool(_TIMESTAMP.fullmatch(" ".join(cells)))
    is_other_width = len(cells) != sum(map(bool, last_row)) and not _is_word(last_row[0])
    return is_other_width or 2 * len(non_words) < max(len(value_cells), 1)


def _is_label_column(index: int, column: tuple[str, ...], heading: str) -> bool:
    """Return whether `column` is empty or holds text, and cannot be mistyped numbers."""
    if _LABEL_HEADING.fullmatch(heading):
        return bool(np.isnan([*map(_parse_number, column)]).any())
    is_expected = not re.search(r"\d", heading) if heading else index == 0
    return is_expected and all(map(_is_word, filter(None, column))) if any(column) else not heading


def _parse_cells(cells: np.ndarray, line_numbers: list[int], delimiter: str) -> np.ndarray:
    values = np.array([*map(_parse_number, cells.flat)], complex).reshape(cells.shape)
    text = " ".join(cells.flat)
    is_invalid = ~np.isfinite(values)
    has_decimal_comma = delimiter == ";" or re.search(r"(?:\b0|\d{4}),|,(?!\d{3}\b)", text)
    if "," in text and ("." in text or not has_decimal_comma):
        is_invalid |= np.strings.find(cells.astype(str), ",") >= 0
    if delimiter == " " and not (values[:, ::2].imag.any() or values[:, 1::2].real.any()):
        is_invalid |= values.imag != 0  # "1 -2i" may be one number or two
    for row, column in np.argwhere(is_invalid)[:1]:
        raise ValueError(
            f"line {line_numbers[row]} has {cells[row, column][:40]!r} as entry {column + 1}. Each "
            f"row needs {cells.shape[1]} finite numbers such as 0.5 or 1+2i, with no space or "
            "thousands separator in one. Names go under the heading 'name'"
        )
    return values if re.search("[ijIJ]", text) else values.real


def find_part_pairs(names: Iterable[str]) -> Iterator[tuple[str, str, str]]:
    """Yield the names of a real part, of its imaginary part, and of the complex array.

    >>> list(find_part_pairs(["H_real", "H_imag", "snr", "s.Re", "s.Im"]))
    [('H_real', 'H_imag', 'H'), ('s.Re', 's.Im', 's')]
    """
    originals = {name.lower(): name for name in names}
    for name, (real, spellings) in itertools.product(originals.values(), _PARTS.items()):
        for match, word in itertools.product(re.finditer(real, name, re.I), spellings.split()):
            prefix, suffix = name[: match.start()], name[match.end() :]
            if (prefix + word + suffix).lower() in originals:
                stem = prefix.rstrip("_-. ") + suffix.removeprefix("_part")
                yield name, originals[(prefix + word + suffix).lower()], stem.strip("_-. ")


def _normalize(text: str) -> str:
    """Return the words in lower case, without digits: ``posX_1 (dB)`` gives ``pos x db``."""
    separated = re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return " ".join(re.findall(r"[^\W\d_]+|\ufffd", separated.lower()))


def _find_matches(texts: list[str], pattern: str) -> list[int]:
    return [index for index, text in enumerate(texts) if re.search(pattern, _normalize(text))]


def _reject_matches(texts: list[str], pattern: str, remedy: str) -> None:
    for index in _find_matches(texts, pattern):
        raise ValueError(f"it has the text {texts[index]!r}. {remedy}")


def _is_series(headings: list[str]) -> bool:
    """Return whether `headings` only number the columns in order, as h1, h2 or a, b do."""
    stems = [*map(_normalize, headings)]
    numbers = [re.sub(r"\D", "", heading).lstrip("0") or "0" for heading in headings]
    is_numbered = len({*stems}) == 1 and (len({*numbers}) == 1 or is_sequence(numbers))
    return is_numbered or (all(stems) and "abcdefghijklmnop".startswith("".join(stems)))


def extract_entries(table: Table, axes: Axes | None) -> tuple[np.ndarray, Axes | None]:
    """Return the entries of H, and their layout if the caller's `axes` or the headings give it."""
    _reject_matches(table.labels, _SUMMARY_ROW, "Delete that row")
    _reject_matches(table.headings, _POLAR, "Save each entry as 1+2i, or under h1_re, h1_im")
    first_row, first_column = [*table.cells[0]], [*table.cells[:, 0]]
    is_numbered = len(first_column) > 1 and is_sequence(first_column)
    if not any(table.headings) and not all(map(str.isdecimal, table.cells[-1])):
        is_size = first_row == [str(len(first_column) - 1), "2"]
        if is_numbered or is_size or (first_row[1:] and is_sequence(first_row)):
            line = f"column {first_column[:9]}" if is_numbered else f"row {first_row[:9]}"
            raise ValueError(f"its first {line} may be numbering. Delete it, or write 1.0 for 1")
    names = [re.sub(r".*\d.*", "", heading) for heading in table.headings]
    matches = {a: _find_matches(names, f"^({n}){_INDEX_SUFFIX}$") for a, n in _AXIS_WORDS.items()}
    index_columns = {axis: columns for axis, columns in matches.items() if columns}
    skipped = [*itertools.chain(*index_columns.values())]
    if any(table.headings[1:]) and re.fullmatch(_ROW_NUMBER, table.headings[0]):
        skipped += [0] if is_sequence(first_column) else []
    headings = np.delete(table.headings, skipped).tolist()
    values, headings = _join_parts(np.delete(table.values, skipped, axis=1), headings)
    remedy = "To say what its rows and columns are, give axes=('rx', 'tx') or axes=('tx', 'rx')"
    if axes is None and not _is_series(headings):
        raise ValueError(f"its headings {headings[:9]} are not h1, h2, ... in order. {remedy}")
    if index_columns:
        return _group_by_indices(table, values, index_columns, axes)
    line_steps = np.diff(table.line_numbers)
    blocks = np.split(values, np.flatnonzero(line_steps > line_steps.min(initial=len(values))) + 1)
    blocks = blocks if len({*map(len, blocks)}) == 1 else [values]
    if axes is not None:
        return np.array(blocks) if len(axes) == 3 else values, axes
    _reject_matches(table.notes, _TRANSPOSED, remedy)
    for texts, axis in (table.labels, TX), (headings, RX):
        _reject_matches(texts, rf"^({_AXIS_WORDS[axis]}|{_AXIS_WORDS[REALISATION]})\b", remedy)
    if len(blocks) > 1:
        raise ValueError(
            f"it has {len(blocks)} blocks of {len(blocks[0])} rows between empty rows. Give "
            "axes=('realisation', 'rx', 'tx') if each is a matrix, or axes=('rx', 'tx') for one"
        )
    return values, None


def _join_parts(values: np.ndarray, headings: list[str]) -> tuple[np.ndarray, list[str]]:
    """Join each pair of columns of real and imaginary parts into one complex column."""
    pairs = {real: (imaginary, stem) for real, imaginary, stem in find_part_pairs(headings)}
    if not pairs:
        return values, headings
    real = [index for index, heading in enumerate(headings) if heading in pairs]
    partners, stems = zip(*(pairs[headings[index]] for index in real), strict=True)
    imaginary = [index for index, heading in enumerate(headings) if heading in partners]
    if len({*headings}) == len(headings):  # otherwise they repeat in order, as re, im, re, im
        imaginary = [*map(headings.index, partners)]
    if not len(real) == len(imaginary) == len(headings) / 2 or values.imag.any():
        raise ValueError(f"it has real and imaginary parts among other columns: {headings[:9]}")
    return values[:, real] + 1j * values[:, imaginary], [*stems]


def _group_by_indices(
    table: Table, values: np.ndarray, index_columns: dict[str, list[int]], axes: Axes | None
) -> tuple[np.ndarray, Axes | None]:
    """Give `values` an axis for each kind of index, and a last one if it has several columns."""
    indices = [table.values[:, columns].real for columns in index_columns.values()]
    shape = [len(np.unique(columns, axis=0)) for columns in indices]
    order = np.unique(np.hstack(indices), return_index=True, axis=0)[1]
    is_real = not table.values[:, [*itertools.chain(*index_columns.values())]].imag.any()
    if not is_real or not math.prod(shape) == len(order) == len(values):
        raise ValueError(f"it needs one row for each combination of indices in {table.headings}")
    layout = *index_columns, next((a for a in (TX, RX) if a not in index_columns), REALISATION)
    values = values[order].reshape(shape if axes and values.shape[1] == 1 else [*shape, -1])
    return values, axes or (layout if np.iscomplexobj(values) else None)


def extract_positions(table: Table) -> np.ndarray:
    """Return rows of x, y and z in metres."""
    _reject_matches(table.labels, _SUMMARY_ROW, "Delete that row")
    _reject_matches(table.notes, _OTHER_LENGTH, "Positions must be in metres")
    start = 1 if table.headings[:2] == ["", "0"] else 0  # after pandas's row numbers
    if _is_series(table.headings[start:]):
        _reject_matches(table.notes, r"\b[yz]\b.*\bx\b|\bz\b.*\by\b", "Head the columns x, y and z")
        return table.values[:, start:]
    patterns = [f"^{_COORDINATE.format(name)}$" for name in ("x", "y", "z|h|height")]
    columns = [_find_matches(table.headings, pattern) for pattern in patterns]
    if {*map(len, columns)} != {1}:
        raise ValueError(f"it has the headings {table.headings}, and needs x, y and z in metres")
    return table.values[:, np.ravel(columns)]
