"""The record of a run, one entry for each accepted iteration."""

import csv
import io
from dataclasses import asdict, dataclass, field


@dataclass(frozen=True)
class Record:
    """One accepted design. A new mesh adds a record without a new iteration.

    Attributes:
        gradient_norm: Relative to the first gradient.
        state_solves: So far.
        work: The same, counted in solves on this record's mesh.
        seconds: Since the run began.
        quality: The worst cell's mean ratio: 1 if it is regular, 0 if it is flat.
        level: The number of refinements so far.
        event: "refined", "remeshed", "restored" (the best design of a run that failed), a change of
            topology ("opened", "cut" or "merged"), or "".
        terms: The named functionals' values.
        constraints: The constraints' values, by name.
        multipliers: Their Lagrange multipliers.
    """

    iteration: int
    cost: float
    gradient_norm: float
    state_solves: int
    vertices: int
    work: float
    quality: float
    level: int
    seconds: float
    event: str = ""
    terms: dict[str, float] = field(default_factory=dict)
    constraints: dict[str, float] = field(default_factory=dict)
    multipliers: dict[str, float] = field(default_factory=dict)


def history_csv(history: list[Record]) -> str:
    """The prefixes also keep a spreadsheet from taking a user's name for a formula."""
    prefixes = {"terms": "term", "constraints": "constraint", "multipliers": "multiplier"}
    rows = []
    for record in history:
        row = asdict(record)
        for group, prefix in prefixes.items():
            row |= {f"{prefix}:{name}": value for name, value in row.pop(group).items()}
        rows.append(row)
    text = io.StringIO()
    columns = list(dict.fromkeys(column for row in rows for column in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
