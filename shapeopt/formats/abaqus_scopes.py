"""A part and its assembly name their sets apart: Abaqus/CAE starts with "Set-1" in both."""

from dataclasses import replace

from shapeopt.formats.abaqus_cards import Card

# For each keyword, the option that names what it defines.
_NAMING = {"NODE": "NSET", "ELEMENT": "ELSET", "NSET": "NSET", "ELSET": "ELSET", "SURFACE": "NAME"}


def with_distinct_names(cards: list[Card], notices: list[str]) -> list[Card]:
    """The cards, with "Assembly." before each of the assembly's names that the part has too."""
    defining = [((_NAMING[c.keyword], _name(c).upper()), c) for c in cards if _name(c)]
    taken = {key for key, card in defining if not card.of_assembly}
    clashing = {key: card for key, card in defining if card.of_assembly and key in taken}
    renamed = {key: f"Assembly.{_name(card)}" for key, card in clashing.items()}
    if shown := {renamed[key] for key, card in clashing.items() if "INTERNAL" not in card.options}:
        listed = ", ".join(map(repr, sorted(shown)))
        notices.append(f"its part and its assembly share names, so the assembly's are {listed}")
    return [_renamed(c, renamed) if renamed and c.of_assembly and _name(c) else c for c in cards]


def _name(card: Card) -> str:
    return card.options.get(_NAMING[card.keyword], "") if card.keyword in _NAMING else ""


def _renamed(card: Card, renamed: dict[tuple[str, str], str]) -> Card:
    def new(kind: str, name: str) -> str:
        return renamed.get((kind, name.upper()), name)

    kind = _NAMING[card.keyword]
    if not card.aside:  # What it lists is the instance's.
        return replace(card, options=card.options | {kind: new(kind, _name(card))})
    options = {option: new(option, value) for option, value in card.options.items()}
    if not card.has_names:
        return replace(card, options=options)
    if card.keyword == "SURFACE":
        kind = "NSET" if card.options.get("TYPE", "").upper() == "NODE" else "ELSET"
        rows = [[new(kind, first), *rest] for first, *rest in card.rows()]
    else:
        rows = [[new(kind, word) for word in row] for row in card.rows()]
    body = "\n".join(", ".join(f'"{word}"' for word in row) for row in rows)
    return replace(card, options=options, body=body.encode())
