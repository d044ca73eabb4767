"""Markdown tables, and their places in the pages of benchmarks/results."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
RESULTS = Path(__file__).parents[1] / "results"
FIGURES = RESULTS / "figures"
MANUAL_FIGURES = DOCS / "figures"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def replace_section(page: str, name: str, text: str) -> str:
    opening, closing = f"<!-- generated: {name} -->", "<!-- end -->"
    pattern = f"{re.escape(opening)}.*?{closing}"
    page, found = re.subn(pattern, lambda _: f"{opening}\n\n{text}\n\n{closing}", page, flags=re.DOTALL)
    if not found:
        raise ValueError(f"the page has no line {opening}")
    return page


def publish(name: str, text: str, to_docs: bool, page: Path) -> None:
    print(text, end="\n\n", flush=True)
    if to_docs:
        page.write_text(replace_section(page.read_text("utf-8"), name, text), "utf-8")
