"""HTML in which text stays text: whatever is not made by `tag` is escaped."""

from __future__ import annotations

import html
import re

_VOID = frozenset(["img", "input", "link", "meta", "source"])

# Colour codes, control characters, and the halves of surrogate pairs that undecodable bytes become.
_UNPRINTABLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Html(str):
    """Markup that is to be taken as it is."""


def printable(text: str) -> str:
    """`text` without the characters that could steer a terminal or spoil a file."""
    return _UNPRINTABLE.sub("", text)


def tag(element: str, /, *children: str | None, **attributes: str | None) -> Html:
    """Children and attributes that are None are left out. Write `class_` for class and `a_b` for a-b."""
    listed = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_escape(value)}"'
        for name, value in attributes.items()
        if value is not None
    )
    if element in _VOID:
        return Html(f"<{element}{listed}>")
    content = "".join(child if isinstance(child, Html) else _escape(child) for child in children if child)
    return Html(f"<{element}{listed}>{content}</{element}>")


def _escape(text: str) -> str:
    return html.escape(printable(text))
