"""Text in a table that a spreadsheet will open."""

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text_cell(content: str) -> str:
    """`content` in a form that no spreadsheet takes for a formula."""
    return "'" + content if content.startswith(FORMULA_STARTS) else content
