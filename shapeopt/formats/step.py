"""The names in a STEP file (ISO 10303-21), and copies of it that hold only some of its shapes."""

import re
from collections.abc import Collection
from functools import cached_property
from itertools import count
from typing import NamedTuple

from shapeopt.errors import ShapeoptError
from shapeopt.formats.source import EXPORT_AGAIN

_STRING = r"'[^']*(?:''[^']*)*'"
_STRING_OR_COMMENT = re.compile(rf"({_STRING})|/\*.*?\*/", re.DOTALL)
_STATEMENT = re.compile(rf"(?:[^;']++|{_STRING})*+;")
_INSTANCE = re.compile(rf"\s*#(\d+)\s*=\s*(\w*)\s*\(\s*({_STRING})?")
_REFERENCE = re.compile(rf"{_STRING}|#(\d+)")
_ESCAPE = re.compile(
    r"\\X([24])\\((?:[0-9A-F]{4})*)\\X0\\|\\X\\([0-9A-F]{2})|\\S\\(.)|\\P[A-I]\\|\\(\\)"
)

_SOLIDS = {"MANIFOLD_SOLID_BREP", "BREP_WITH_VOIDS", "FACETED_BREP"}
_BODIES = {*_SOLIDS, "SHELL_BASED_SURFACE_MODEL"}
_KINDS = {1: {"EDGE_CURVE"}, 2: {"ADVANCED_FACE", "FACE_SURFACE"}, 3: _SOLIDS}
# What exporters write where there is no name.
_NO_NAME = re.compile(r"|none|unnamed|noname|#\d+", re.IGNORECASE)


class _Entity(NamedTuple):
    kind: str
    name: str
    references: list[int]
    place: int


class StepFile:
    def __init__(self, text: bytes, source: str) -> None:
        # Line breaks mean nothing, even inside a string.
        plain = _STRING_OR_COMMENT.sub(lambda m: m[1] or "", text.decode().replace("\n", ""))
        self._statements: list[str] = []
        self._entities: dict[int, _Entity] = {}
        position = 0
        while statement := _STATEMENT.match(plain, position):
            if found := _INSTANCE.match(statement[0]):
                others = [int(n) for n in _REFERENCE.findall(statement[0], found.end()) if n]
                entity = _Entity(found[2], found[3] or "''", others, len(self._statements))
                self._entities[int(found[1])] = entity
            self._statements.append(statement[0])
            position = statement.end()
        if not any(line.strip().startswith("END-ISO") for line in self._statements):
            raise ShapeoptError(f"{source} is damaged: a string has no end. {EXPORT_AGAIN}")
        self._source = source
        self._members = {
            body: self._beneath(body) for body, e in self._entities.items() if e.kind in _BODIES
        }

    def _beneath(self, body: int) -> set[int]:
        found, waiting = {body}, [body]
        while waiting:
            for number in self._entities[user := waiting.pop()].references:
                if number not in self._entities:
                    raise ShapeoptError(
                        f"{self._source} is damaged: entity #{user} refers to #{number}, which is "
                        f"missing. {EXPORT_AGAIN}"
                    )
                if number not in found:
                    found.add(number)
                    waiting.append(number)
        return found

    @cached_property
    def _used(self) -> list[int]:
        return sorted(set().union(*self._members.values()))

    def names(self, dimension: int) -> dict[str, list[int]]:
        """The numbers of the edges, faces or solids that have each name."""
        named: dict[str, list[int]] = {}
        # CATIA gives each edge and face the name of its solid.
        taken = self.names(3) if dimension < 3 else {}
        for number in self._used:
            if (entity := self._entities[number]).kind in _KINDS[dimension]:
                name = re.sub(r"[\x00-\x1f]", " ", decode_string(entity.name)).strip()
                if not _NO_NAME.fullmatch(name) and name not in taken:
                    named.setdefault(name, []).append(number)
        return named

    def with_only(self, dimension: int, kept: Collection[int]) -> bytes:
        """The file with these edges, faces or solids in place of its bodies."""
        statements, spare = list(self._statements), count(max(self._entities) + 1)
        for body, members in self._members.items():
            own = {next(spare): number for number in sorted(members.intersection(kept))}
            group, model = (
                ("CONNECTED_EDGE_SET", "EDGE_BASED_WIREFRAME_MODEL")
                if dimension == 1
                else ("OPEN_SHELL", "SHELL_BASED_SURFACE_MODEL")
            )
            if not own:
                statements[self._entities[body].place] = f"#{body}=DIRECTION('',(0.,0.,1.));"
            elif dimension < 3:
                lines = [f"#{new}={group}('',(#{number}));" for new, number in own.items()]
                lines.append(f"#{body}={model}('',({','.join(f'#{new}' for new in own)}));")
                statements[self._entities[body].place] = "\n".join(lines)
        return "\n".join(statements).encode()


def decode_string(literal: str) -> str:
    def character(escape: re.Match[str]) -> str:
        if escape[1]:
            encoding = "utf-16-be" if escape[1] == "2" else "utf-32-be"
            return bytes.fromhex(escape[2]).decode(encoding, errors="replace")
        if escape[3]:
            return chr(int(escape[3], 16))
        return chr(ord(escape[4]) + 128) if escape[4] else escape[5] or ""

    return _ESCAPE.sub(character, literal[1:-1].replace("''", "'"))


def encode_string(text: str) -> str:
    def escape(run: re.Match[str]) -> str:
        return f"\\X2\\{run[0].encode('utf-16-be', errors='replace').hex().upper()}\\X0\\"

    return "'" + re.sub(r"[^ -~]+", escape, text.replace("\\", "\\\\").replace("'", "''")) + "'"
