"""Loads a plant file, and caches what takes seconds to derive from it."""

import contextlib
import copy
import hashlib
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ..core.arrays import Array
from ..core.model.family import Family
from ..core.safety.system import System
from ..errors import InputError, suggest
from ..files import cache_dir, data_path, write_text
from .design import design
from .equations import read_family
from .schema import FORMAT, PLANT
from .settings import Settings, timing
from .slips import doubts
from .variables import Document, vector
from .yaml_reader import parse_yaml, read_yaml

SHIPPED = ("cartpole", "pendulum", "arm")


@dataclass(frozen=True, eq=False)
class Plant:
    """A loaded plant file. The controller gets `settings`; only simulators read `truth`."""

    path: Path
    settings: Settings
    family: Family
    truth: Array

    @property
    def system(self) -> System:
        """What the controller knows."""
        return self.settings.system


def find_plant(name: str | Path) -> Path:
    """The file of a shipped name or a path."""
    if name in SHIPPED:
        return data_path("config", f"{name}.yaml")
    if not Path(name).expanduser().exists():
        raise InputError(
            f"'{name}' is neither a file nor a shipped plant; {suggest(name, SHIPPED)}"
        )
    return Path(name).expanduser().resolve()


def parse_overrides(assignments: list[str]) -> dict[str, Any]:
    """Read `planner.beta=2` and the like. Values are YAML, and semicolons separate assignments."""
    overrides = {}
    for assignment in filter(str.strip, ";".join(assignments).split(";")):
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"expected KEY=VALUE, such as planner.beta=2, got '{assignment}'")
        overrides[key.strip()] = parse_yaml(value)
    return overrides


def overridden(raw: Any, overrides: Mapping[str, Any]) -> Document:
    """Check a document after setting dotted keys in a copy of it."""
    raw = copy.deepcopy(raw)
    for key, value in overrides.items():
        *parents, last = key.split(".")
        section = raw
        for parent in parents:
            if isinstance(section, dict):
                section[parent] = section = section.get(parent) or {}
        if not isinstance(section, dict):
            raise InputError(f"{key}: not a key of a mapping")
        section[last] = value
    version = str(raw.get("format", "")) if isinstance(raw, dict) else ""
    if version.isdecimal() and float(version) > FORMAT:
        raise InputError(
            f"format: version {version[:20]} needs a newer safempc_ros; this one reads {FORMAT}"
        )
    return PLANT.parse(raw, "")


@cache
def _code_version() -> str:
    """A verified safe set is reused only by the code that verified it."""
    package = Path(__file__).parent.parent
    sources = sorted([*package.glob("core/**/*.py"), *package.glob("plants/*.py")])
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _derived(document: Document, family: Family, values: Array) -> dict[str, Any]:
    keys = ("period", "joints", "dynamics", "constraints", "backup", "safe_set", "noise")
    inputs = [document[key] for key in keys] + [family.delay, document["learning"]["ignore"]]
    digest = hashlib.sha256(json.dumps([inputs, vars(family.rate), _code_version()]).encode())
    path = cache_dir() / "plants" / f"{digest.hexdigest()[:32]}.json"
    with contextlib.suppress(OSError, ValueError):
        return dict(json.loads(path.read_text()))
    text = json.dumps(design(document, family, values))
    with contextlib.suppress(OSError):
        write_text(path, text)
    return dict(json.loads(text))


def load_plant(name: str | Path, overrides: Mapping[str, Any] | None = None) -> Plant:
    """Load a shipped plant or a file, with a verified safe set.

    Args:
        name: `cartpole`, `pendulum`, `arm` or a path.
        overrides: Values for dotted keys, such as `{"planner.beta": 2}`.

    Raises:
        InputError: The file is unusable. The message names the key.
        SafeMpcError: A given safe set failed its verification.
    """
    path = find_plant(name)
    try:
        document = overridden(read_yaml(path), overrides or {})
        timing(document)
        for doubt in doubts(document):
            logging.getLogger(__name__).warning("%s: %s", path, doubt)
        family, values = read_family(document, path.parent)
        truth = vector(
            document["simulation"]["parameters"], family.names, "simulation.parameters", values
        )
        return Plant(
            path, Settings.build(document, _derived(document, family, values)), family, truth
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
