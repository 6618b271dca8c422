"""What a format has no place for, as notes that other programs pass over.

Medit and XDMF give each element one number, its reference. That is the element's tag where it has
exactly one; any other combination of tags gets a spare number, which the legend explains.
"""

import json
import re
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from shapeopt.arrays import Ints
from shapeopt.formats.listing import Name
from shapeopt.formats.source import damage_reported
from shapeopt.geometry.index_rows import group_combinations
from shapeopt.geometry.mesh_data import MeshData

_MARK = "shapeopt"


@dataclass
class Legend:
    """`meanings` go from a dimension and a reference to tags. `cell_runs` are pairs of a reference
    and a count, for a format whose cells have no reference. `markers` go from a label that we made
    up to the tags that it stands for."""

    names: list[Name] = field(default_factory=list)
    meanings: dict[tuple[int, int], tuple[int, ...]] = field(default_factory=dict)
    cell_runs: list[tuple[int, int]] = field(default_factory=list)
    markers: dict[str, tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: MeshData) -> "Legend":
        names = [(data.dimension - 1, tag, name) for name, tag in data.names.facets.items()]
        return cls(names + [(data.dimension, tag, name) for name, tag in data.names.cells.items()])

    def references(self, dimension: int, size: int, groups: dict[int, Ints]) -> Ints:
        """The references of `size` elements. Those that need it are entered in the legend."""
        labels, combinations = group_combinations(size, groups)
        spare = (number for number in count(1) if number not in groups)
        references = []
        for tags in combinations:
            reference = tags[0] if len(tags) == 1 else next(spare) if tags or 0 in groups else 0
            if len(tags) != 1 or reference == 0:
                self.meanings[dimension, reference] = tags
            references.append(reference)
        return np.array(references, np.int64)[labels]

    def groups(self, dimension: int, reference: int) -> tuple[int, ...]:
        return self.meanings.get((dimension, reference), (reference,))

    def notes(self) -> list[str]:
        entries: list[dict[str, object]] = [
            *({"dimension": d, "tag": tag, "name": name} for d, tag, name in self.names),
            *({"dimension": d, "reference": r, "tags": t} for (d, r), t in self.meanings.items()),
        ]
        for label, tags in self.markers.items():
            entries.append({"marker": label, "tags": tags})
        if self.cell_runs:
            entries.append({"cell_runs": self.cell_runs})
        # SU2 looks for "KEYWORD=" even in comments.
        return [json.dumps(entry).replace("=", r"\u003d") for entry in entries]

    def comments(self, sign: str) -> list[str]:
        return [f"{sign} {_MARK} {note}" for note in self.notes()]

    @classmethod
    def from_comments(cls, text: bytes, sign: str, source: str) -> "Legend":
        notes = re.findall(f"{sign} {_MARK} +({{.*)".encode(), text)
        return cls.from_notes([note.decode() for note in notes], source)

    @classmethod
    def from_notes(cls, notes: list[str], source: str) -> "Legend":
        legend = cls()
        with damage_reported(f"{source}: a note that {_MARK} left in it"):
            for entry in map(json.loads, notes):
                if "name" in entry:
                    name = int(entry["dimension"]), int(entry["tag"]), str(entry["name"])
                    legend.names.append(name)
                elif "reference" in entry:
                    key = int(entry["dimension"]), int(entry["reference"])
                    legend.meanings[key] = tuple(map(int, entry["tags"]))
                elif "marker" in entry:
                    legend.markers[str(entry["marker"])] = tuple(map(int, entry["tags"]))
                else:
                    legend.cell_runs += [(int(r), int(size)) for r, size in entry["cell_runs"]]
        return legend
