"""The syntax of Abaqus input files, and the names of their element types."""

import re
from dataclasses import dataclass

from shapeopt.errors import ShapeoptError
from shapeopt.formats.numbers import Lines
from shapeopt.formats.source import EXPORT_AGAIN, plain_text

_COMMENT = re.compile(rb"\*\*[^\n]*")
# A keyword line that ends in a comma goes on, if the next line starts with a word.
_KEYWORD_LINE = re.compile(rb"\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n]*=))*[^\n]*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "prism", 15: "prism"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_SHEETS = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_LINES = dict.fromkeys((2, 3), "line")
# In each pattern, the group is the number of nodes.
_FAMILIES = [
    (r"(?:[A-Z]*C|CO[HD])3D(\d\d?)", _SOLIDS),
    (r"(?:CPEG?|CPS|[A-Z]*CG?AX|[A-Z]*C2D|COH2D)(\d)", _SHEETS),
    (r"(?:D?S|STRI|R3D|M3D|SFM3D)(\d)", _SHEETS),
    (r"(?:T[23]D|R2D|RB[23]D|RAX|DC1D)(\d)", _LINES),
]
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
_NO_GEOMETRY = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|GAP|JOINT")


@dataclass(frozen=True)
class Card:
    """A keyword line and the data lines after it. Keywords and option names are in upper case.

    `of_assembly` says that it stands in the assembly, and outside the instance.
    """

    source: str
    line: int
    keyword: str
    options: dict[str, str]
    body: bytes
    of_assembly: bool

    @property
    def aside(self) -> bool:
        """The assembly numbers its own reference points and connectors apart from the mesh."""
        return self.of_assembly and "INSTANCE" not in self.options

    @property
    def has_names(self) -> bool:
        return bool(re.search(rb"[^\d\s,]", self.body))

    def error(self, cause: str, remedy: str = EXPORT_AGAIN) -> ShapeoptError:
        return ShapeoptError(f"{self.source}, line {self.line}: {cause}. {remedy}")

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.error(f"*{self.keyword} has no {name}=")
        return self.options[name]

    def numbers(self) -> Lines:
        if re.search(rb",[ \t]*,[ \t,]*[^\s,]", self.body):
            raise self.error(f"*{self.keyword} has an empty field", "Write every number out.")
        return Lines(self.body.replace(b",", b" "), self.source, self.line)

    def rows(self) -> list[list[str]]:
        return [row for row in map(_fields, self.body.decode().split("\n")) if row]


def _fields(line: str) -> list[str]:
    return [field.strip().strip('"') for field in _FIELD.findall(line) if field.strip()]


def cards_of(content: bytes, source: str) -> list[Card]:
    text = _COMMENT.sub(b"", plain_text(content))
    found = [
        match
        for match in _KEYWORD_LINE.finditer(text)
        if not text[text.rfind(b"\n", 0, match.start()) + 1 : match.start()].strip()
    ]
    cards = []
    line, counted = 1, 0
    in_assembly = in_instance = False
    for k, match in enumerate(found):
        line, counted = line + text.count(b"\n", counted, match.end()), match.end()
        keyword, *fields = _FIELD.findall(match[1].decode()) or [""]
        pairs = (field.partition("=") for field in fields)
        options = {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs}
        body = text[match.end() : found[k + 1].start() if k + 1 < len(found) else None]
        keyword = "".join(keyword.split()).upper()
        in_assembly = keyword == "ASSEMBLY" or (in_assembly and keyword != "ENDASSEMBLY")
        in_instance = keyword == "INSTANCE" or (in_instance and keyword != "ENDINSTANCE")
        cards.append(Card(source, line, keyword, options, body, in_assembly and not in_instance))
    return cards


def element_type(card: Card) -> tuple[str, int] | None:
    """The kind and node count; None for masses, springs and the like."""
    name = card.option("TYPE").upper()
    if beam := _BEAM.match(name):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    if _NO_GEOMETRY.match(name):
        return None
    raise card.error(
        f"element type {name} is not supported", "Use continuum elements such as CPS3 or C3D4."
    )
