"""The report's building blocks. Whatever comes from the user passes through `text_of`."""

import html
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from beam_greedi.data.rows import as_dicts, is_list, is_number, is_sparse
from beam_greedi.pipelines.sentences import counted, number

_LIST_ITEMS = 8


def text_of(value: object, most: int = 120) -> str:
    text = str(value)
    text = text if len(text) <= most else text[: most - 1] + "…"
    return html.escape(text.encode(errors="replace").decode())  # a path can hold lone surrogates


def section(title: str, about: str, body: str) -> str:
    about = about and f'<p class="about">{about}</p>'
    return f"<section><h2>{title}</h2>{about}{body}</section>\n"


def cell(value: Any) -> str:
    if not value.is_valid:
        return ""
    if is_sparse(value.type) and not value["size"].is_valid:  # Spark's dense vector
        return cell(value["values"])
    if is_sparse(value.type):
        return f"{len(value['values']):,} of {counted(value['size'].as_py(), 'number')}"
    if is_list(value.type):
        kind = value.type.value_type
        if pa.types.is_floating(kind) or isinstance(value.type, pa.FixedSizeListType):
            return counted(len(value), "number" if is_number(kind) else "value")
        more = f" and {len(value) - _LIST_ITEMS:,} more" if len(value) > _LIST_ITEMS else ""
        return ", ".join(map(cell, value.values[:_LIST_ITEMS])) + more
    content = as_dicts(pa.table({"cell": pa.repeat(value, 1)}))[0]["cell"]
    if isinstance(content, bytes):
        return counted(len(content), "byte")
    return number(content) if isinstance(content, float) else str(content)


def table_of(columns: Mapping[str, list[str]], numeric: Iterable[str]) -> str:
    aligned = set(numeric)
    styles = [
        ' class="number"' if name in aligned else ' class="prose"' if max(map(len, cells)) > 32 else ""
        for name, cells in columns.items()
    ]

    def row(tag: str, cells: Iterable[str]) -> str:
        pairs = zip(styles, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{style}>{text_of(cell)}</{tag}>" for style, cell in pairs) + "</tr>\n"

    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    return f'<div class="scroll" tabindex="0"><table>{row("th", columns)}{body}</table></div>'
