"""What MkDocs adds to the pages: the README as the first one, the public names, code colours."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("shapeopt", "shapeopt.models")
# The reference's sections, by the package that defines a name. Any other package's come last.
SECTIONS = {
    "run": "Running and checking",
    "problem": "Problems, costs and constraints",
    "models": "Models",
    "mesh": "Meshes",
    "design": "Designs",
    "optimizers": "Optimisers",
    "preconditioners": "Preconditioners",
    "case": "Scripts",
    "errors": "Errors",
}


def public_names():
    """The full path of each, and the subpackage that defines it."""
    for package in PACKAGES:
        stub = ROOT.joinpath(*package.split("."), "__init__.pyi")
        for node in ast.parse(stub.read_text(encoding="utf-8")).body:
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                if (path := f"{package}.{alias.name}") not in PACKAGES:
                    yield path, node.module.split(".")[1]


def api_reference():
    sections = {title: [] for title in SECTIONS.values()}
    for path, home in sorted(public_names(), key=lambda pair: pair[0].lower()):
        sections.setdefault(SECTIONS.get(home, home.capitalize()), []).append(f"::: {path}\n")
    return "\n".join(f"## {title}\n\n" + "\n".join(found) for title, found in sections.items())


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    colours = HtmlFormatter(style="default").get_style_defs(".highlight")
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "pygments.css", content=colours))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"(?s)<!-- docs/scripts/mkdocs_hooks.py .*", lambda _: api_reference(), markdown)
