"""Results as HTML: a notebook's view, and a page that needs nothing else."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from importlib.util import find_spec
from typing import Any

from dhboot.errors import printable
from dhboot.results import plots, text

MAX_ROWS, NOTEBOOK_ROWS = 200, 60
#: With more rows than this, a page shows a plot before its table.
FEW_ROWS = 30
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2937; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.3rem; overflow-wrap: anywhere; } h2 { font-size: 1.05rem; margin-top: 2rem; }
.wide { overflow: auto; } @media screen { .long { max-height: 36rem; } }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .55rem; text-align: right; white-space: nowrap; }
th { position: sticky; top: 0; background: #fff; box-shadow: inset 0 -2px #1f4e79; }
tbody tr:nth-child(even) { background: #f3f6fa; }
th:first-child, td:first-child { text-align: left; white-space: normal; }
.warning { border-left: 4px solid #c2410c; background: #fff7ed; padding: .5rem .8rem; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2rem 1rem; }
dt { color: #6b7280; } dd { margin: 0; overflow-wrap: anywhere; }
img { max-width: 100%; }
"""


def _tags(tag: str, contents: Iterable[object], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{escape(printable(item))}</{tag}>" for item in contents)


def _table(table: text.TextTable) -> str:
    body = "".join(f"<tr>{_tags('td', row)}</tr>" for row in table.rows)
    head = f"<thead><tr>{_tags('th', table.header)}</tr></thead>"
    grid = f"<table>{head}<tbody>{body}</tbody></table>"
    kind = "wide long" if len(table.rows) > FEW_ROWS else "wide"
    return f'<div class="{kind}">{grid}</div>{_tags("p", [" ".join(table.legend)])}'


def notebook_view(table: text.TextTable) -> str:
    notes = [*table.record.remarks, *(f"Warning: {warning}" for warning in table.warnings)]
    inner = _tags("strong", [text.heading(table.record)]) + _table(table) + _tags("p", notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'


def page(table: text.TextTable, figures: Sequence[plots.Plot]) -> str:
    record, title = table.record, text.heading(table.record)
    facts = {
        "Estimator": record.estimator,
        "Response": record.response,
        "Data": record.data,
        "Method": ", ".join(filter(None, [record.verb.replace("_", " "), record.scheme])),
        "Replicates": record.scheme
        and f"{record.n_resamples:,}, of which {record.n_failed:,} failed",
        "Seed": str(record.seed),
        "Tuning": ", ".join(f"{name} = {_short(value)}" for name, value in record.tuning.items()),
        "Versions": ", ".join(f"{name} {version}" for name, version in record.versions.items()),
    }
    terms = "".join(_tags("dt", [k]) + _tags("dd", [fact]) for k, fact in facts.items() if fact)
    body, first = _figures(figures), len(table.rows) > FEW_ROWS
    body.insert(min(first, len(body)), "<h2>Table</h2>" * first + _table(table))
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            f"{_tags('title', [title])}<style>{_STYLE}</style></head><body>",
            _tags("h1", [title]),
            _tags("p", table.warnings, ' class="warning"'),
            _tags("p", record.remarks),
            *body,
            f"<h2>How it was made</h2><dl>{terms}</dl></body></html>\n",
        ]
    )


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _figures(figures: Sequence[plots.Plot]) -> list[str]:
    if find_spec("matplotlib") is None:
        return ["<p>There are no plots, because Matplotlib is not installed.</p>"]
    from matplotlib.figure import Figure

    parts = []
    for plot in figures:
        figure = Figure(plot.size, layout="constrained")
        plots.draw(plot, figure.subplots())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the table has the name in full
            figure.savefig(buffer := io.BytesIO(), format="png", dpi=160)
        source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
        image = f'<img alt="{plot.caption}" width="{100 * plot.size[0]:.0f}" src="{source}">'
        parts.append(f"<h2>{plot.caption}</h2>{image}")
    return parts
