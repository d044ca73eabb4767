"""Where the results go: docs/paper-results.md."""

from ..harness.output import DOCS, replace_section

PAGE = DOCS / "paper-results.md"


def publish(name: str, text: str, to_docs: bool) -> None:
    print(text, end="\n\n", flush=True)
    if to_docs:
        PAGE.write_text(replace_section(PAGE.read_text("utf-8"), name, text), "utf-8")
