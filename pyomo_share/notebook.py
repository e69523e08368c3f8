"""HTML for `_repr_html_`, in which the user's names stay text."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any


def as_html(lines: Iterable[str], tables: Mapping[str, Any]) -> str:
    """Lines of text, then each table that is not empty under its caption."""
    parts = [f"<p>{'<br>'.join(map(escape, lines))}</p>"]
    for caption, table in tables.items():
        if len(table):
            # A notebook's owner can switch pandas' HTML off.
            body = table._repr_html_() or f"<pre>{escape(repr(table))}</pre>"
            parts.append(f"<p><b>{escape(caption)}</b></p>{body}")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
