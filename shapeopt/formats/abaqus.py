"""The mesh in an Abaqus input file: one part, with its sets and surfaces."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from shapeopt.arrays import Floats, Ints
from shapeopt.errors import ShapeoptError
from shapeopt.formats.abaqus_cards import Card, cards_of, element_type
from shapeopt.formats.abaqus_scopes import with_distinct_names
from shapeopt.formats.listing import ElementBlock, NodeSet, RawMesh, block_of, top_dimension
from shapeopt.formats.shapes import SHAPES, distinct, facet_table
from shapeopt.formats.side_sets import ElementIndex, Sides
from shapeopt.formats.source import EXPORT_AGAIN

_FACES = {
    "triangle": "12 23 31",
    "quadrilateral": "12 23 34 41",
    "tetrahedron": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "prism": "123 465 1254 2365 3146",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
_ITSELF = 0  # The side number of a shell or beam that is itself a facet of the cells.
_GENERATORS = {"INCLUDE", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_FLAT_FILE = "Write one flat input file that lists every node and element."
_NUMBER = re.compile(r"[0-9]{1,15}")


@dataclass
class _Sets:
    """Names are compared regardless of case, and keep their first spelling."""

    parts: dict[str, list[Ints]] = field(default_factory=dict)
    visible: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, members: Ints, internal: bool = False) -> None:
        self.parts.setdefault(name.upper(), []).append(members)
        if not internal:
            self.visible.setdefault(name.upper(), name)

    def members(self, name: str) -> Ints:
        return distinct(np.concatenate(self.parts[name.upper()]))

    def resolve(self, word: str, card: Card) -> Ints:
        """A number or a set's name, either of which may have the instance's name before it."""
        for name in (word, word.partition(".")[2].strip('"')):
            if _NUMBER.fullmatch(name):
                return np.array([int(name)])
            if name.upper() in self.parts:
                return self.members(name)
        raise card.error(f"*{card.keyword} uses the set {word!r}, which is not defined before it")


class _Model:
    def __init__(self, source: str, size: int) -> None:
        self.source, self.size = source, size
        self.numbers: list[Ints] = [np.empty(0, np.int64)]
        self.points: list[Floats] = [np.empty((0, 3))]
        self.blocks: list[ElementBlock] = []
        self.node_sets, self.element_sets = _Sets(), _Sets()
        self.surfaces: list[Card] = []
        self.notices: list[str] = []

    def read_nodes(self, card: Card) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise card.error("the coordinates are not Cartesian", _FLAT_FILE)
        lines = card.numbers()
        rows = np.arange(len(lines))
        lines.require_widths(rows, 3, 7)  # A normal may follow.
        points = np.zeros((len(rows), 3))
        points[:, :2] = lines.floats(rows, 1, 2)
        points[lines.widths > 3, 2:] = lines.floats(rows[lines.widths > 3], 3, 1)
        self.points.append(points)
        self.numbers.append(lines.integers(rows, 0, 1)[:, 0])
        if card.options.get("NSET"):
            self.node_sets.add(card.options["NSET"], self.numbers[-1])

    def read_elements(self, card: Card) -> None:
        lines = card.numbers()
        values = lines.all_integers()
        if (found := element_type(card)) is None:
            kind, rows = "point", np.column_stack([values[lines.starts]] * 2)
            self.notices.append(f"its elements of type {card.option('TYPE')} are left out")
        else:
            kind, width = found[0], found[1] + 1
            # An element may go on over several lines, but always starts a new one.
            firsts = np.arange(0, len(values) + width, width)
            broken = ~np.isin(firsts, np.append(lines.starts, len(values)), kind="table")
            if broken.any():
                row = np.searchsorted(lines.starts, firsts[broken.argmax() - 1])
                lines.fail(int(row), f"the element needs {width - 1} nodes")
            rows = values.reshape(-1, width)
        nodes = rows[:, [1, -1]] if kind == "line" else rows[:, 1:]  # A middle node comes second.
        self.blocks.append(block_of(kind, nodes, rows[:, 0]))
        if card.options.get("ELSET"):
            self.element_sets.add(card.options["ELSET"], rows[:, 0])

    def read_set(self, card: Card) -> None:
        sets = self.node_sets if card.keyword == "NSET" else self.element_sets
        parts: list[Ints] = [np.empty(0, np.int64)]
        if card.keyword == "NSET" and "ELSET" in card.options:
            elements = self.element_sets.resolve(card.option("ELSET"), card)
            parts += [b.nodes[np.isin(b.numbers, elements)].ravel() for b in self.blocks]
        elif "GENERATE" in card.options:
            parts += [self._range(row, card) for row in card.rows()]
        elif card.has_names:
            parts += [sets.resolve(word, card) for row in card.rows() for word in row]
        else:
            parts.append(card.numbers().all_integers())
        sets.add(card.option(card.keyword), np.concatenate(parts), "INTERNAL" in card.options)

    def _range(self, row: list[str], card: Card) -> Ints:
        if len(row) in (2, 3) and all(map(_NUMBER.fullmatch, row)):
            first, last, step = map(int, [*row, "1"][:3])
            if step and 0 <= (last - first) // step < self.size:
                return np.arange(first, last + 1, step)
        raise card.error(f"{', '.join(row)[:60]} is not a range of numbers that the file can hold")

    def mesh(self, placement: Card | None) -> RawMesh:
        index, dimension = ElementIndex(self.blocks, self.source), top_dimension(self.blocks)
        blocks, names = list(self.blocks), []
        tags: dict[str, int] = {}

        def tag_of(name: str) -> int:
            return tags.setdefault(name.upper(), len(tags) + 1)

        for key, name in self.element_sets.visible.items():
            for k, _, rows in index.locate(self.element_sets.members(key), f"the set {name!r}"):
                block = self.blocks[k]
                nodes, numbers = block.nodes[rows], block.numbers[rows]
                blocks.append(block_of(block.kind, nodes, numbers, (tag_of(name),)))
                names.append((block.dimension, tag_of(name), name))
        tables = [_sides(block, dimension) for block in self.blocks]
        for card in self.surfaces:
            name = card.option("NAME")
            facets = self._surface(card, index, tables, tag_of(name))
            blocks += facets
            names += [(dimension - 1, tag_of(name), name)] if facets else []
        node_sets = [
            NodeSet(self.node_sets.members(key), name, tag_of(name))
            for key, name in self.node_sets.visible.items()
        ]
        points = _placed(np.concatenate(self.points), placement)
        return RawMesh(points, np.concatenate(self.numbers), blocks, names, node_sets, self.notices)

    def _surface(
        self, card: Card, index: ElementIndex, tables: list[Sides], tag: int
    ) -> list[ElementBlock]:
        name, kind, rows = card.option("NAME"), card.options.get("TYPE", "ELEMENT"), card.rows()
        if kind.upper() == "NODE":
            for row in rows:
                self.node_sets.add(name, self.node_sets.resolve(row[0], card))
            return []
        faces = [re.fullmatch(r"[SE]([1-6])|SPOS|SNEG", row[-1].upper()) for row in rows]
        if kind.upper() != "ELEMENT" or not rows or not all(faces) or min(map(len, rows)) < 2:
            self.notices.append(
                f"the surface {name!r} does not list element faces, and is left out"
            )
            return []
        elements = [self.element_sets.resolve(row[0], card) for row in rows]
        sides = np.repeat([int(f[1] or _ITSELF) for f in faces if f], list(map(len, elements)))
        return index.sides(np.concatenate(elements), sides, tables, tag, f"the surface {name!r}")


def parse_abaqus(content: bytes, source: str) -> RawMesh:
    cards = cards_of(content, source)
    _check_structure(cards, source)
    model, placement = _Model(source, len(content)), None
    for card in with_distinct_names(cards, model.notices):
        keyword = card.keyword
        if keyword == "INSTANCE":
            placement = card
        elif keyword == "NODE" and not card.aside:
            model.read_nodes(card)
        elif keyword == "ELEMENT" and not card.aside:
            model.read_elements(card)
        elif keyword in ("NSET", "ELSET"):
            if card.aside and not card.has_names:
                sets = model.node_sets if keyword == "NSET" else model.element_sets
                sets.add(card.option(keyword), np.empty(0, np.int64), internal=True)
            else:
                model.read_set(card)
        elif keyword == "SURFACE":
            model.surfaces.append(card)
    return model.mesh(placement)


def _check_structure(cards: list[Card], source: str) -> None:
    keywords = [card.keyword for card in cards]
    for keyword in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(keyword) > 1:
            raise ShapeoptError(
                f"{source} has {keywords.count(keyword)} of *{keyword}, and only one is supported. "
                "Merge the parts into one, or export the one to optimise."
            )
        if keywords.count(keyword) > keywords.count(f"END{keyword}"):
            raise ShapeoptError(f"{source} is cut short: it has no *END {keyword}. {EXPORT_AGAIN}")
    for card in cards:
        elsewhere = card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options
        if card.keyword in _GENERATORS or elsewhere or (card.keyword == "SYSTEM" and card.rows()):
            option = ", INPUT=" if elsewhere else ""
            raise card.error(f"*{card.keyword}{option} is not supported", _FLAT_FILE)


def _sides(block: ElementBlock, dimension: int) -> Sides:
    if block.dimension == dimension - 1:
        return {_ITSELF: tuple(range(SHAPES[block.kind].corners))}
    return dict(enumerate(facet_table(_FACES.get(block.kind, ""), first=1), 1))


def _placed(points: Floats, instance: Card | None) -> Floats:
    """An instance is shifted, and then turned by some degrees round the line through two points."""
    values = np.empty(0) if instance is None else instance.numbers().values
    if instance is None or not len(values):
        return points
    turns = len(values) == 10 and (values[3:6] != values[6:9]).any()
    if not (len(values) == 3 or turns) or not (np.abs(values) < 1e50).all():
        raise instance.error("the position of the instance cannot be read")
    points = points + values[:3]
    if turns:
        origin, axis = values[3:6], values[6:9] - values[3:6]
        rotation = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[9], degrees=True)
        points = origin + (points - origin) @ rotation.as_matrix().T
    return points
