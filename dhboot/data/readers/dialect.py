"""Which marks a text file puts between its cells and before its decimals."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from dhboot.data.readers.cells import MISSING, Notation, is_numeral
from dhboot.errors import InputError

#: Where two fit equally well, the mark that is rarer within cells wins.
DELIMITERS = "\t;|,"
_OTHER = {".": ",", ",": "."}


def split_lines(lines: Iterable[str], delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    """A `csv.reader`. A space as the delimiter stands for any run of spaces."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """The mark that cuts the most lines into the same number of cells."""
    lines = [line for line in lines if line.strip()]
    scores = {}
    for mark in DELIMITERS:
        if any(mark in line for line in lines) and (rows := _rows(lines, mark)):
            width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
            if width > 1 and not (mark == decimal and all(len(row) == 1 for row in rows[:1])):
                # A header has no decimal commas, and so may be the only line that tells.
                scores[mark] = sum(len(row) == width for row in rows) / len(rows)
                scores[mark] += 0.5 * _share_of_numerals(rows[-1])
    if scores:
        return max(scores, key=scores.__getitem__)
    if (rows := _rows(lines, " ")) and len(rows[-1]) > 1 and _share_of_numerals(rows[-1]) > 0:
        same = sum(len(row) == len(rows[-1]) for row in rows[1:])
        if same >= 0.8 * (len(rows) - 1) and len(rows[0]) > 1:
            return " "
    # One column, unless a line is out of step, which the most likely mark will then show.
    present = [m for m in DELIMITERS if m != decimal and any(m in line for line in lines)]
    return present[0] if present else ";"


def _rows(lines: Sequence[str], mark: str) -> list[list[str]]:
    try:
        return list(split_lines(lines, mark, strict=False))
    except csv.Error:  # a whole long line in one cell
        return []


def _share_of_numerals(row: Sequence[str]) -> float:
    """1 if any cell is a number, since a wrong mark leaves none or few that are whole."""
    return float(any(is_numeral(cell.strip()) or cell in MISSING for cell in row[:1000]))


def find_notation(rows: Sequence[Sequence[str]], delimiter: str, title: str) -> Notation:
    """The decimal mark that the first rows prove. A cell such as 1,234 proves nothing."""
    text = "\n".join("\n".join(row) for row in rows)
    if "," not in text and re.search(r"\.(\d\d?|\d{4,})$", text, re.MULTILINE):
        return Notation()
    proofs, doubtful, grouped = {}, {}, {}
    for mark, other in _OTHER.items():
        thousands = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}} *$"
        plain = rf"(?!{thousands})[\d \xa0\u202f']*[{mark}]\d+(?:[eE][-+]?\d+)?"
        both = rf"[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+[{mark}]\d+|(?:[{other}]\d{{3}}){{2,}})"
        grouped[mark] = _cells(both, text)
        proofs[mark] = len(_cells(plain, text)) + len(grouped[mark])
        doubtful[mark] = _cells(thousands, text)
    mark = "," if proofs[","] > proofs["."] else "."
    if any(proofs.values()):
        cells = _among_hundreds(rows, doubtful[mark]) if mark == "," else []
    else:
        cells = doubtful["."] + doubtful[","]
        cells = cells if delimiter == ";" else _among_hundreds(rows, cells)
    if cells:
        raise InputError(
            f"In {title}, {cells[0].strip()!r} could have three decimals or be in the thousands. "
            "Give the decimal mark with decimal= (--decimal)."
        )
    shown = grouped[mark] or (proofs[mark] and _among_hundreds(rows, doubtful[_OTHER[mark]]))
    return Notation(mark, bool(shown) and not proofs[_OTHER[mark]])


def _among_hundreds(rows: Sequence[Sequence[str]], doubtful: Sequence[str]) -> list[str]:
    """The doubtful cells of a column that has only the likes of 987 and 1.234."""
    marked = set(doubtful)
    for column in zip(*rows, strict=False) if marked else ():
        rest = [cell.strip("-+ ") for cell in column if cell not in marked and cell not in MISSING]
        whole = all(cell.isdecimal() for cell in rest) and max(map(len, rest), default=0) == 3
        if whole and (cells := [cell for cell in column if cell in marked]):
            return cells
    return []


def _cells(pattern: str, text: str) -> list[str]:
    return re.findall(rf"^ *[-+−]?{pattern} *$", text, re.MULTILINE)
