"""`safempc identify`."""

import json
import re
from argparse import ArgumentParser, Namespace
from typing import Any

from ..analysis.measured.declared import Declared
from ..analysis.measured.extraction import open_recording
from ..analysis.measured.flaws import Flaw, identify
from ..plants.loader import parse_overrides
from ..plants.variables import vector
from . import Outcome, add_plant, assignments
from .learn import add_recordings, selection

_COMMENTS_AT = 36


def add_arguments(parser: ArgumentParser) -> None:
    add_plant(parser)
    add_recordings(parser)


def _shown(value: Any) -> str:
    """As YAML, to three digits."""
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, str):
        return value if re.fullmatch(r"[A-Za-z_][\w-]*", value) else json.dumps(value)
    return str(value).lower() if isinstance(value, bool) else f"{value + 0.0:.3g}"


def _line(indent: int, key: str, flaw: Flaw, declared: Any) -> str:
    """An estimate that is zero or unknown is a comment, unless the file has a value to keep."""
    now = "not declared" if declared is None else f"declared {_shown(declared)}"
    remarks, value = [now, flaw.remark], flaw.value
    if value is None:
        remarks, value = [now, f"not determined: {flaw.remark}"], declared
    left = f"{_shown(key)}: {_shown(value)}" if value is not None else f"# {key}:"
    if key == "resolution" and not value:
        left = f"# {key}:"
    return f"{' ' * indent + left:{_COMMENTS_AT}} # " + "; ".join(filter(None, remarks))


def run(arguments: Namespace) -> Outcome:
    plant = Declared.read(arguments.plant, parse_overrides(assignments(arguments)))
    logs = [open_recording(path, plant, selection(arguments)) for path in arguments.recordings]
    notes = [f"{log.path}: {note}" for log in logs for note in log.notes]
    for log in logs:
        print(f"# {log.path}: {len(log.times)} readings from {log.source}")
    flaws, document, names = identify(plant, logs), plant.document, plant.states
    notes += flaws.notes
    for note in notes:
        print(f"# warning: {note}")
    noise = dict(zip(names, vector(document["noise"], names, "noise").tolist(), strict=True))

    def section(indent: int, found: dict[str, Flaw], declared: dict[str, Any]) -> dict[str, Any]:
        print("\n".join(_line(indent, key, flaw, declared.get(key)) for key, flaw in found.items()))
        return {
            key: {"value": flaw.value, "declared": declared.get(key), "remark": flaw.remark}
            for key, flaw in found.items()
        }

    result: dict[str, Any] = {"joints": {}, "notes": notes}
    print("joints:")
    for joint in document["joints"]:
        print(f"  - name: {_shown(joint['name'])}")
        result["joints"][joint["name"]] = section(4, flaws.joints[joint["name"]], joint)
    for key, found, declared in (
        ("noise", flaws.noise, noise),
        ("timing", flaws.timing, document["timing"]),
    ):
        print(f"{key}:")
        result[key] = section(2, found, declared)
    return result, True
