"""For MkDocs: the README as the first page, and the reference from the docstrings and commands."""

import html
from pathlib import Path

import typer
from mkdocs.structure.files import File

import dhboot
from dhboot.cli.commands import app

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))


def on_page_markdown(markdown, page, **_):
    parts = {"api.md": _names, "command-line.md": _commands}.get(page.file.src_uri, list)()
    return "\n\n".join([markdown, *parts])


def _names():
    for name in sorted(dhboot.__all__, key=str.lower):
        yield f"::: {getattr(dhboot, name).__module__}.{name}"


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"## dhboot {name}\n\n{html.escape(command.help, quote=False)}"
        rows = [
            f"| `{', '.join(p.opts + p.secondary_opts)}` | {_cell(p.help)} | {_cell(p.default)} |"
            for p in command.params
        ]
        if rows:
            yield "\n".join(["| argument | meaning | default |", "| --- | --- | --- |", *rows])


def _cell(value):
    return "" if value is None else html.escape(str(value), quote=False).replace("|", "&#124;")
