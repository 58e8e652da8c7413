"""A replay as text, as one self-contained HTML page, and as CSV."""

import base64
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ...files import atomic_path, write_text
from ...loop.episode import episode_line
from ..replay import COPIED, Replay, Step

_MOST_LISTED = 10
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1"><style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1000px; margin: 2em auto; padding: 0 1em; }
img { width: 100%; } table { border-collapse: collapse; display: block; overflow-x: auto; }
th, td { padding: .2em .8em; border-bottom: 1px solid #ddd; text-align: left; }
.passed { color: #00734d; } .failed { color: #c01818; }
</style>"""


def _where(entry: dict[str, Any]) -> str:
    return (
        f"{entry['time']:.2f} s (episode {entry['episode']}, {entry['phase']} step {entry['step']})"
    )


def _capped(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LISTED
    return lines[:_MOST_LISTED] + ([f"and {more} more; --json lists them all"] if more > 0 else [])


def _reasons(episode: dict[str, Any]) -> list[tuple[str, int]]:
    """Counted without the details after a colon, which differ from step to step."""
    pairs = zip(episode["modes"], episode["reasons"], strict=True)
    return Counter(
        f"{mode}: {reason.partition(':')[0]}" for mode, reason in pairs if reason
    ).most_common()


def _spread(values: list[float]) -> str:
    return f"{np.median(values):.2f} median, {np.max(values):.2f} max"


def findings(replay: Replay) -> list[str]:
    """What the audit concludes, in sentences."""
    counts, changed = replay.counts, len(replay.differences)
    lines = [f"{counts['certified']} plans were certified again, in {len(replay.steps)} steps."]
    if replay.older:
        lines = [
            f"{counts['tubes']} recorded tubes were checked against the constraints, and the "
            f"inputs of {len(replay.steps) - counts['unchecked']} steps against their plans and "
            "the backup policy."
        ]
    elif replay.what_if:
        lines.append(f"{changed} of {counts['solved']} steps would have been decided otherwise.")
    else:
        lines.append(
            f"{counts['solved'] - changed} of {counts['solved']} steps were reproduced (largest "
            "difference "
            f"{replay.largest_difference:.1e}); {counts['missed_deadlines']} missed their deadline."
        )
    if not replay.older:
        lines.append(f"The readable estimator and certifier went over {counts['readable']} steps.")
    if count := len(replay.certificates):
        lines.append(f"Certificates that came with models were tried on further runs: {count}.")
    if stop := replay.stop:
        again = " The audit finds the same in the readings." if stop["found_again"] else ""
        lines.append(f"Stopped at {_where(stop)}: {stop['reason'].rstrip('.')}.{again}")
    if suspect := sum(step.suspect for step in replay.steps):
        lines.append(f"In {suspect} steps the plant moved as no declared one can.")
    if blocked := [step for step in replay.steps if step.obstacle]:
        lines.append(f"In {len(blocked)} steps the goal was out of reach: {blocked[-1].obstacle}.")
    lines += _capped(
        [
            f"At {_where(entry)}: {entry['mode']} {np.round(entry['input'], 3)} in place of "
            f"{entry['recorded_mode']} {np.round(entry['recorded_input'], 3)}"
            for entry in replay.differences
        ]
    )
    lines += _capped(
        [f"PROBLEM at {_where(entry)}: {entry['problem']}" for entry in replay.problems]
    )
    if between := counts["violations_between_episodes"]:
        lines.append(f"PROBLEM: {between} violations outside episodes")
    lines += [f"An assumption is broken: {each}." for each in replay.broken_assumptions]
    return lines + [f"Note: {note}" for note in replay.notes]


def as_text(replay: Replay) -> str:
    """For a terminal. Control characters from the bag are replaced."""
    lines = []
    for episode in replay.episodes:
        lines.append(episode_line(episode["number"], episode).partition("\n")[0])
        lines.append(
            "  closest: "
            + ", ".join(
                f"{margin:.3g} to {label}" for label, margin in episode["closest_approach"].items()
            )
        )
        lines.append(
            f"  solve ms: {_spread(episode['solve_ms'])}; tick jitter ms: "
            f"{_spread(episode['tick_delay_ms'])}"
        )
        lines += [f"  {count} x {reason}" for reason, count in _reasons(episode)]
    return "\n".join(
        re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", line) for line in lines + findings(replay)
    )


def _table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    def row(cells: Iterable[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + row(header, "th") + "".join(row(cells, "td") for cells in rows) + "</table>"


def write_html(replay: Replay, title: str, path: Path) -> None:
    """The page has no script and loads nothing."""
    from .figures import FIGURES  # Matplotlib takes a second to import.

    verdict, episodes = "passed" if replay.passed else "failed", replay.episodes
    heading = escape(f"{replay.system.name}: {title}")
    parts = [
        _HEAD,
        f"<title>{heading}</title><h1>{heading}</h1><h2 class={verdict}>The audit {verdict}</h2>",
        "<ul>",
        *(f"<li>{escape(line)}</li>" for line in findings(replay)),
        "</ul><h2>Episodes</h2>",
        _table(
            [
                "episode",
                "cost",
                "violations",
                "breaches",
                "planned",
                "solve (ms)",
                "tick jitter (ms)",
                "why no plan",
            ],
            (
                [
                    each["number"],
                    f"{each['cost']:.1f}",
                    each["violations"],
                    each["tube_breaches"],
                    f"{each['modes'].count('planned')} of {len(each['modes'])}",
                    _spread(each["solve_ms"]),
                    _spread(each["tick_delay_ms"]),
                    "; ".join(f"{count} x {why}" for why, count in _reasons(each)),
                ]
                for each in episodes
            ),
        ),
        "<h2>Closest approach to each constraint</h2>",
        _table(
            ["episode", *(episodes[0]["closest_approach"] if episodes else [])],
            (
                [each["number"], *(f"{gap:.3g}" for gap in each["closest_approach"].values())]
                for each in episodes
            ),
        ),
    ]
    for name, draw in FIGURES.items():
        if (figure := draw(replay)) is None:
            continue
        image, caption = io.BytesIO(), escape(" ".join((draw.__doc__ or name).split()))
        figure.savefig(image, format="png", dpi=130)
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        parts.append(f'<h2>{name}</h2><p>{caption}</p><img alt="{caption}" src="{source}">')
    write_text(path, "\n".join([*parts, "</html>"]))


def write_csv(replay: Replay, path: Path) -> None:
    """One row per step. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
            else cell
        )

    system = replay.system
    with atomic_path(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        plain, resting = COPIED.stop, [f"rest_{name}" for name in system.state_names]
        names = *system.state_names, *system.input_names, *resting
        writer.writerow(map(inert, [*Step._fields[:plain], *names, "suspect", "obstacle"]))
        writer.writerows(
            map(inert, [*step[:plain], *step.state, *step.input, *step.rest, *step[-2:]])
            for step in replay.steps
        )
