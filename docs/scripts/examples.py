"""Running the code on a page of the manual, for its tests and its pictures."""

import re
from pathlib import Path

import shapeopt as so

ROOT = Path(__file__).resolve().parents[2]


def blocks(page, language):
    """The fenced blocks of one language on a page, whose path is from the checkout's root."""
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def follow(page):
    """Do in the working folder what the page tells its reader to. Returns the script's names."""
    for recipe in blocks(page, "c"):
        Path(recipe.split()[1]).write_text(recipe, encoding="utf-8")  # It starts with "// NAME".
    for name in re.findall(r"gmsh -2 (\w+)\.geo", "".join(blocks(page, "sh"))):
        so.write_mesh(so.generate_mesh(f"{name}.geo"), f"{name}.msh")
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), names := {})
    return names
