"""The `[outputs]` table of a study file."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection

from vrpopt.simulator import dates
from vrpopt.simulator.formats import outputs, text
from vrpopt.simulator.formats.heads import Block, Column, Content
from vrpopt.simulator.formats.outputs import Output
from vrpopt.simulator.formats.parameters import STDOUT, Convention
from vrpopt.simulator.formats.pest.instructions import Instructions, Observation, read_instructions
from vrpopt.simulator.formats.vector_outputs import JsonArray, NumberRange, TableColumn
from vrpopt.simulator.names import local_path
from vrpopt.simulator.study.document import Section

DEFAULT_OUTPUT = "value"
TOLD_FILE = "results.txt"  # Under this name a told file is kept, if the study gives it none.
BLOCK_KEYS = ("after", "until", "occurrence", "decimal", "dates", "sheet")

# The key that chooses a reader, and those that may go with it besides `file` and `unit`.
_READER_KEYS = {
    "column": (*BLOCK_KEYS, "rows"),
    "after": ("occurrence", "below", "position", "characters", "decimal"),
    "regex": ("occurrence", "decimal"),
    "json": ("rows",),
    "csv": ("occurrence", "decimal", "sheet"),
    "position": ("decimal", "rows"),
    "instructions": ("observation",),
}
_OUTPUT_KEYS = tuple(
    dict.fromkeys(
        ["file", *_READER_KEYS, *_READER_KEYS["after"], *_READER_KEYS["column"], "observation", "unit"]
    )
)


def read_outputs(table: Section, convention: Convention | None) -> dict[str, Output]:
    """Those of a study with a simulator."""
    results = convention.results if convention else STDOUT
    if not table.content:
        reader: outputs.Reader = outputs.LastNumber()
        if convention and convention.objective_first:
            reader = outputs.NthNumber(1, has_labels=convention.is_dakota)
        return {DEFAULT_OUTPUT: Output(results, reader, {})}
    declared = {}
    for name in table.content:
        section = table.section(name, _OUTPUT_KEYS)
        if not section.content.keys() - {"unit"}:
            raise section.error("", f"say how to read it, with one of: {', '.join(_READER_KEYS)}, file")
        file = (section.text("file") or results).replace("\\", "/")
        has_labels = bool(convention and convention.is_dakota and file == results)
        declared[name] = _output(section, file, _read_reader(section, has_labels))
    return declared


def read_told_outputs(table: Section) -> dict[str, Output]:
    """Those of a study without a simulator, which need not say how they are read."""
    declared = {}
    for name, content in table.content.items():
        declared[name] = told_output(name)
        if isinstance(content, dict) and any(key.lower() in _OUTPUT_KEYS for key in content):
            section = table.section(name, _OUTPUT_KEYS)
            is_read = section.content.keys() - {"unit"}
            reader = _read_reader(section, has_labels=False) if is_read else declared[name].reader
            if isinstance(reader, TableColumn | outputs.CsvColumn):
                reader = dataclasses.replace(reader, block=dataclasses.replace(reader.block, is_saved=True))
            declared[name] = _output(section, section.text("file") or TOLD_FILE, reader)
    return declared


def told_output(name: str) -> Output:
    """An output that the study only names."""
    return Output(TOLD_FILE, outputs.Named(name), {})


def as_vector(output: Output) -> Output | None:
    """The same output as a vector, if the study leaves open whether it is one."""
    match output.reader:
        case outputs.JsonKey(key):
            return dataclasses.replace(output, reader=JsonArray(key))
        case outputs.Named(name):
            return dataclasses.replace(output, reader=TableColumn(name, Block(is_saved=True)))
    return None


def is_vector(output: Output) -> bool:
    return isinstance(output.reader, TableColumn | JsonArray | NumberRange | Instructions)


def response_names(declared: dict[str, Output]) -> list[str]:
    """What a Dakota driver is asked for: a name for each number, where the study says how many there are."""
    names = []
    for name, output in declared.items():
        reader = output.reader
        count = None
        if isinstance(reader, NumberRange):
            count = reader.rows if reader.last is None else reader.last - reader.first + 1
        names += [f"{name}_{i + 1}" for i in range(count)] if count else [name]
    return names


def read_block(section: Section, content: Content = Content.LISTING) -> Block:
    first = section.choice("occurrence", ("first", "last")) == "first"
    decimal, is_saved = section.choice("decimal", (".", ",")), content is Content.MEASUREMENTS
    return Block(
        section.text("after"), section.text("until"), first, decimal, section.text("sheet"), content, is_saved
    )


def read_column(section: Section, key: str) -> Column | None:
    """A heading, a number, or the first and last character of a column of fixed width."""
    value = section.content.get(key)
    if isinstance(value, list):
        return _read_range(section, key)
    return section.text(key) if isinstance(value, str) else section.count(key, least=1)


def _output(section: Section, file: str, reader: outputs.Reader) -> Output:
    definition = {key: value for key, value in section.content.items() if key != "unit"}
    if isinstance(reader, Instructions | Observation):
        definition["instructions"] = reader.digest  # What they say counts, and not their file's name.
    return Output(file, reader, definition, section.text("unit") or "")


def _read_reader(section: Section, has_labels: bool) -> outputs.Reader:
    kind = next((key for key in _READER_KEYS if key in section), "")
    _refuse_strays(section, kind, _READER_KEYS.get(kind, ("decimal",)))
    if kind == "instructions":
        return _read_instructions(section)
    rows = section.count("rows", least=1)
    if column := read_column(section, "column"):
        return TableColumn(column, read_block(section), rows, section.choice("dates", dates.ORDERS))
    first = section.choice("occurrence", ("first", "last")) == "first"
    decimal = section.choice("decimal", (".", ",")) or "."
    if kind == "position" and isinstance(section.content["position"], list):
        start, end = _read_range(section, "position")
        _refuse_too_many(section, "position", end)
        return NumberRange(start, end, decimal, has_labels=has_labels)
    if kind == "position" and str(section.content["position"]).lower() == "all":
        _refuse_too_many(section, "rows", rows or 0)
        return NumberRange(decimal=decimal, rows=rows, has_labels=has_labels)
    position = section.count("position", least=1)
    if label := section.text("after"):
        below = section.count("below", least=0) or 0
        if "characters" in section and position:
            raise section.error("characters", "does not go with `position`")
        characters = _read_range(section, "characters") if "characters" in section else None
        return outputs.AfterLabel(label, first, below, position, characters, decimal)
    if pattern := section.text("regex"):
        try:
            groups = re.compile(pattern).groups
        except (re.error, RecursionError, OverflowError) as error:
            raise section.error("regex", str(error)) from None
        if groups > 1:
            raise section.error("regex", "only the number may be in a group. Write the others as (?:...).")
        return outputs.RegexMatch(pattern, first, decimal)
    if key := section.text("json"):
        return JsonArray(key, rows) if rows or re.search(r"\[[*:]\]", key) else outputs.JsonKey(key)
    if rows:
        raise section.error("rows", 'needs a vector, such as position = "all"')
    if heading := section.text("csv"):
        return outputs.CsvColumn(heading, first, read_block(section, Content.RECORDS))
    return outputs.NthNumber(position, decimal, has_labels) if position else outputs.LastNumber(decimal)


def _read_instructions(section: Section) -> Instructions | Observation:
    path = local_path(section.home, section.text("instructions") or "")
    if not (instructions := read_instructions(path)).names:
        raise section.error("instructions", f"{path.name} reads no observation")
    name = section.choice("observation", instructions.names)
    return Observation(instructions, name) if name else instructions


def _refuse_too_many(section: Section, key: str, count: int) -> None:
    if count > (most := text.WINDOW_BYTES // 2):  # Each number takes a digit and a blank.
        raise section.error(key, f"`position` reads at most {most:,} numbers. For more, read a `column`.")


def _refuse_strays(section: Section, kind: str, allowed: Collection[str]) -> None:
    for key in section.content:
        if key not in ("file", "unit", kind, *allowed):
            if kind:
                raise section.error(key, f"does not go with `{kind}`")
            needed = next((each for each in ("after", "instructions") if key in _READER_KEYS[each]), "column")
            raise section.error(key, f"needs `{needed}`")


def _read_range(section: Section, key: str) -> tuple[int, int]:
    ends = [item.count(key, least=1) or 0 for item in section.items(key)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise section.error(key, "must be [first, last], counted from 1")
    return ends[0], ends[1]
