"""The comparison as a Markdown table and as a picture."""

from pathlib import Path

import numpy as np
from inputs import SHARE_OF_DECREASE
from matplotlib.figure import Figure

PROGRAMS = ("cashocs", "shapeopt")
COLUMNS = {
    "iteration": ("iterations", "d"),
    "state_solves": ("state solves", "d"),
    "seconds": ("wall s", ".2f"),
    "cpu_seconds": ("CPU s", ".2f"),
    "peak_megabytes": ("peak MB", ".0f"),
    "added_megabytes": ("of which after start-up", ".0f"),
}


def ratios(result: dict) -> dict[str, float] | None:
    """cashocs' figures over shapeopt's, if both reached the target."""
    theirs, ours = (result[program]["at_target"] for program in PROGRAMS)
    return {key: theirs[key] / ours[key] for key in COLUMNS} if theirs and ours else None


def table(results: dict[str, dict]) -> str:
    header = ["problem", "program", "first J", "last J", "vertices"]
    header += [title for title, _ in COLUMNS.values()]
    rows, notes = [header, ["---"] * len(header)], []
    for name, result in results.items():
        for program in PROGRAMS:
            run = result[program]
            point = run["at_target"] or run["curve"][-1]
            costs = [f"{each['cost']:.8g}" for each in (run["curve"][0], point)]
            figures = [format(point[key], style) for key, (_, style) in COLUMNS.items()]
            rows.append([name, program, *costs, str(point["vertices"]), *figures])
            if not run["at_target"]:
                notes.append(
                    f"\n**{program} ended short of J = {result['target']:.8g} or of the full mesh "
                    f"on {name}**: {run['reason']}."
                )
        if "last_costs" in result:
            theirs, ours = result["last_costs"]
            notes.append(
                f"\nOn {name} the target is J = {result['target']:.8g}. "
                f"cashocs ended at {theirs:.8g}, and shapeopt at {ours:.8g}."
            )
        if result["ratios"]:
            factors = [f"**{ratio:.2f}**" for ratio in result["ratios"].values()]
            rows.append([name, "**cashocs / shapeopt**", "", "", "", *factors])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([f"To {SHARE_OF_DECREASE:.1%} of the decrease in J:\n", *lines, *notes, ""])


def draw(results: dict[str, dict], path: Path) -> None:
    """The share of the decrease in J that is still to come, against solves and against time."""
    figure = Figure(figsize=(3.4 * len(results), 6), layout="constrained")
    columns = figure.subplots(2, len(results), sharey=True, squeeze=False).T
    for (name, result), column in zip(results.items(), columns, strict=True):
        first = result["cashocs"]["curve"][0]["cost"]
        decrease = (first - result["target"]) / SHARE_OF_DECREASE
        for axes, key in zip(column, ("state_solves", "seconds"), strict=True):
            for program, colour in zip(PROGRAMS, ("tab:orange", "tab:blue"), strict=True):
                curve = result[program]["curve"]
                left = 1 - (first - np.array([point["cost"] for point in curve])) / decrease
                spent = [point[key] for point in curve]
                # A cost below the reference has no logarithm, so it goes on the lower edge.
                axes.semilogy(spent, np.maximum(left, 1e-5), ".-", color=colour, label=program)
            axes.axhline(1 - SHARE_OF_DECREASE, color="grey", linestyle=":", label="target")
            axes.set(xlabel=COLUMNS[key][0], xlim=(0, None), ylim=(1e-5, 2))
        column[0].set_title(name)
    for axes in columns[0]:
        axes.set_ylabel("(J − J*) / (J₀ − J*)")
    columns[0][0].legend()
    figure.savefig(path, dpi=130)
