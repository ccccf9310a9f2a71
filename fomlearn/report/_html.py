"""Pieces of HTML. Whatever is not `Markup` is escaped."""

import base64
import html
import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from fomlearn._optional import require

MISSING = "\N{EN DASH}"

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { border-bottom: 2px solid #0072b2; margin-top: 2.2rem }
h2, h3 { break-after: avoid }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem .6rem;
  border-bottom: 1px solid #ddd; max-width: 36rem }
th { background: #f0f3f5 }
.scroll { overflow-x: auto; margin: .6rem 0 }
.flagged, .warnings { background: #fdf0e3 }
.warnings { border-left: 4px solid #d55e00; padding: .6rem .6rem .6rem 1.8rem }
.note, figcaption { color: #555; font-size: 13px }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr));
  gap: 1.2rem; margin-top: 1.2rem }
figure { margin: 0; break-inside: avoid }
figure.wide { grid-column: 1 / -1 }
img { max-width: 100% }
@media print { body { margin: 0 } table { font-size: 11px } .scroll { overflow: visible } }
"""


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *content: Any, css: str = "") -> Markup:
    inner = "".join(p if isinstance(p, Markup) else html.escape(str(p)) for p in content)
    opening = f'{name} class="{css}"' if css else name
    return Markup(f"<{opening}>{inner}</{name}>\n")


def note(text: str) -> Markup:
    return tag("p", text, css="note")


def table(header: Iterable[str], rows: Iterable[Any], flagged: Any = ()) -> Markup:
    """``flagged`` holds the positions of the rows that must stand out."""
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = (
        tag("tr", *(tag("td", cell) for cell in row), css="flagged" * (i in flagged))
        for i, row in enumerate(rows)
    )
    return tag("div", tag("table", head, tag("tbody", *body)), css="scroll")


def number(value: float, error: float = np.nan) -> str:
    """Three digits, or as many as the first two of ``error`` reach."""
    if np.isnan(value):
        return MISSING
    if np.isinf(value):
        return "infinite"
    if 0 < error < np.inf:
        decimals = 1 - int(np.floor(np.log10(error)))
        if -3 <= decimals <= 7:
            return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
        digits = decimals + int(np.floor(np.log10(abs(value) or error)))
        return f"{value:.{np.clip(digits, 0, 7)}e}"
    if 999.5 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.3g}".removesuffix(".") if value else "0"


def picture(display: Any, caption: str) -> Markup:
    """Draw without pyplot, so that no window opens and no figure stays behind."""
    figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    display.plot(display._new_axes(figure))
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = figure.get_figwidth()
    image = Markup(f'<img src="{source}" width="{90 * width:.0f}" alt="{html.escape(caption)}">')
    return tag("figure", image, tag("figcaption", caption), css="wide" * bool(width > 6))


def page(title: str, body: Iterable[Markup]) -> str:
    meta = Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width">')
    head = tag("head", meta, tag("title", title), tag("style", Markup(_STYLE)))
    return f'<!DOCTYPE html>\n<html lang="en">{head}{tag("body", tag("h1", title), *body)}</html>\n'
