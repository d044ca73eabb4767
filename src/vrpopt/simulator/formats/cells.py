"""One line of a table as cells: what separates them, which hold values, and which headings they have."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from vrpopt.simulator.dates import MOMENT
from vrpopt.simulator.formats.numerals import NUMBER_CELL
from vrpopt.simulator.names import find_name

BLANKS = " "
DELIMITERS = (";", "\t", "|", ",", BLANKS)  # Of those that fit equally well, the first is taken.
NEAR_LINES = 30  # So many rows show what separates the cells, and so many lines may make a page header.
RULE = re.compile(r"[\s\-=_+|,;\"]*|\|[\s|:-]*|```\w*\s*")
COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?A](?:$|[,;|\t]))")  # "#N/A" and "#DIV/0!" are none.
_MESSAGE = re.compile(r"\W*(?:warning|note|info)\b|\s*(?:%|!|//|sep=)", re.IGNORECASE)
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Fortran leaves no blank before a negative number that fills its field.
_TOUCHING = re.compile(r"(?<=\d)(?=[+-]\d*\.\d)")
_WORD_AND_UNIT = re.compile(r'"[^"]*"|\S+(?: [(\[][^()\[\]]*[)\]])?')
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_LISTED = re.compile(r"\(([^()]*,[^()]*)\)")
_GAP = re.compile(r"|--?|[−–—?]|n/?a|n\.a\.|nan|[-−]?inf|none|null|missing|#(?!\d).*", re.IGNORECASE)


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == BLANKS else list(map(str.strip, line.split(delimiter)))
    if delimiter == BLANKS:
        return [word.strip('"') for word in line.split()]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise ValueError(str(error)) from None


def split_carefully(line: str, delimiter: str) -> list[str]:
    """Slower than `split`, this also parts numbers that touch."""
    return split(_TOUCHING.sub(" ", line) if delimiter == BLANKS else line, delimiter)


def is_value(cell: str) -> bool:
    """Whether a cell stands for a number or a date, readable or not."""
    return bool(NUMBER_CELL.fullmatch(cell) or MOMENT.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether a cell says that there is no value, as a spreadsheet's "#DIV/0!" does."""
    return bool(_GAP.fullmatch(cell))


def from_text_cell(cell: str) -> str:
    """A cell without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell


def values_in(row: Sequence[str]) -> tuple[bool, ...]:
    return tuple(map(is_value, row))


def is_noise(line: str) -> bool:
    return bool(RULE.fullmatch(line) or _MESSAGE.match(line) or COMMENT.match(line))


def is_mostly_digits(line: str) -> bool:
    return 2 * len(re.findall(r"[\d.*]", line)) > len("".join(line.split()))


def is_banner(line: str, following: str) -> bool:
    """Whether a line of asterisks sets off a title, and is no row whose numbers have overflowed."""
    return set(line.strip()) == {"*"} and not is_mostly_digits(following)


def at_spans(line: str, spans: Sequence[tuple[int, int]], has_form: bool) -> list[str]:
    """The first word and the cells of fixed width, or nothing if the line is no row."""
    row = [line[first - 1 : last].strip() for first, last in spans]
    return [line.split()[0], *row] if is_mostly_digits(line) or (has_form and all(values_in(row))) else []


def words_in(lines: Iterable[str]) -> list[str]:
    """Those that may be headings."""
    return list(dict.fromkeys(re.findall(r'(?<![\w.])[^\W\d][^\s,;|"]*', "\n".join(lines))))


def find_delimiter(above: str, below: Sequence[str], decimal: str | None) -> str:
    """That of a heading which it splits like the rows, or else the one that makes values of the most text."""

    def fitness(delimiter: str) -> tuple[bool, int]:
        top, *rows = [split_carefully(line, delimiter) for line in lines] or [[]]
        is_heading = delimiter != BLANKS and len(top) > 1 and not any(values_in(top))
        fitting = sum(len(row) == len(top) and any(values_in(row)) for row in rows)
        in_values = sum(len(cell) + 1 for row in (top, *rows) for cell in row if is_value(cell))
        return is_heading and 2 * fitting > len(rows), in_values

    with_digits = [i for i, line in enumerate(below) if re.match(r'(?:\W*|.*[,;\t|] *"?)[-+.]?\d', line)]
    sample = [below[i] for i in with_digits if not COMMENT.match(below[i])] or below
    titles = [line for line in (above, *below[: min(with_digits, default=0)]) if not RULE.fullmatch(line)][
        -1:
    ]
    lines = [*titles, *sample[:NEAR_LINES]]
    texts = [line for line in lines if re.match(r'\s*"?[^\W\d]', line)]
    # Below a heading without a comma, lines such as "0,5" are one column.
    numbers = (re.fullmatch(r"\s*(?:\S?\d+(?:,\d+)?)?\s*", line) for line in lines if line not in texts)
    content, is_single = "".join(lines), texts and "," not in texts[-1] and all(numbers)
    no_comma = is_single or (decimal == "," and '"' not in content)
    present = [d for d in DELIMITERS[:-1] if d in content and not (d == "," and no_comma)]
    return max([*present, BLANKS], key=fitness)


def headings(line: str, delimiter: str, first: str) -> Iterator[list[str]]:
    """The ways to read a line as the headings of the row `first`."""
    bare, row = line.strip("\r\n\f").lstrip("#%!"), split_carefully(first, delimiter)
    width = len(row) - (len(row) > 1 and not row[-1])  # Some programs end each row with a separator.
    if delimiter != BLANKS and delimiter in bare:
        names = [from_text_cell(cell).removeprefix("#").strip() for cell in split(bare, delimiter)]
        # Empty cells at the end of a row may be left out, but an aligned table's double tabs are no cells.
        if delimiter != "\t" or "" not in row[:width] or len(names) == len(row):
            yield names
    for names in (
        bare.split(),
        [word.strip('"') for word in _WORD_AND_UNIT.findall(bare)],
        re.split(r"\s{2,}|\t", bare.strip()),
        [name.strip() for name in bare.rpartition(":")[2].split(",")],
    ):
        for index, cell in enumerate(row):
            if cell.endswith(",") and len(names) < width:  # SPICE prints "1.5, -2" below one heading.
                names.insert(index + 1, "")
        # R gives its row names no heading.
        if len(names) == width or (len(names) == width - 1 and line[:1] == first[:1] == '"'):
            yield names
    # CalculiX lists the last columns in its label: "displacements (vx,vy,vz) for set TIP".
    if listed := _LISTED.search(bare):
        names = [name.strip() for name in listed[1].split(",")]
        unnamed = max((i + 1 for i, cell in enumerate(row) if is_value(cell)), default=0) - len(names)
        if unnamed >= 0:
            yield [""] * unnamed + names + [""] * (width - unnamed - len(names))


def headings_by_place(line: str, row: str) -> Iterator[list[str]]:
    """For an aligned table: the words of `line` that stand above each cell of `row`, and above no other."""
    spans = [cell.span() for cell in re.finditer(r"\S+", row)]
    phrases = list(re.finditer(r"\S+(?: \S+)*", line))
    names = [""] * len(spans)
    for phrase in phrases:
        below = [i for i, (start, end) in enumerate(spans) if start < phrase.end() and phrase.start() < end]
        if len(below) == 1:
            names[below[0]] = phrase[0]
    if len(phrases) > 1 and "\t" not in row and not _TOUCHING.search(row):
        yield names


def find_heading(wanted: str, names: Sequence[str], others: Collection[object], *, units: bool) -> int | None:
    """Where `wanted` is: if need be in another letter case, or without its unit, but never at `others`."""
    names = ["" if name != wanted and name in others else name for name in names]
    for spellings in (names, [_UNIT.sub("", name) for name in names] * units):
        if found := find_name(wanted, set(spellings)):
            if spellings.count(found) > 1:
                raise ValueError(f"{spellings.count(found)} columns are named {wanted!r}")
            return spellings.index(found)
    return None
