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
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..checksums import read_checked, write_checked
from ..core.arrays import Array
from ..core.safety.system import System
from ..errors import InputError, suggest
from ..files import cache_dir, data_path, one_maker
from .design import Design, NoSafeSetError
from .diagnosis import diagnose
from .equations import Equations, read_equations
from .flaws import biases_of
from .schema import FORMAT, PLANT
from .settings import Settings, timing
from .slips import doubts
from .variables import Document, Variables, vector
from .yaml_reader import parse_yaml, read_yaml

SHIPPED = ("cartpole", "pendulum", "arm")


class Flaws(NamedTuple):
    """A simulated plant's friction at rest and lag per input, and its bias per state."""

    dry_friction: Array
    lag: Array
    bias: Array


@dataclass(frozen=True, eq=False)
class Plant:
    """A loaded plant file. The controller gets `settings`; only simulators read the rest.

    `truth` holds the true value of each parameter of `equations`.
    """

    path: Path
    settings: Settings
    equations: Equations
    truth: Array
    flaws: Flaws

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
    sources = sorted(
        path
        for folder in ("core/design", "core/model", "core/safety", "plants")
        for path in (package / folder).rglob("*")
        if path.suffix in (".py", ".c")
    )
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _without_units(part: Any) -> Any:
    if isinstance(part, list):
        return list(map(_without_units, part))
    if not isinstance(part, dict):
        return part
    # A parameter or a variable may have such a name too, but its value is no text.
    labels = [key for key in ("unit", "input_unit") if isinstance(part.get(key), str | None)]
    return {key: _without_units(value) for key, value in part.items() if key not in labels}


def _basis(document: Document, equations: Equations) -> str:
    """A digest of all that a certificate depends on."""
    keys = ("period", "joints", "dynamics", "constraints", "backup")
    inputs = [_without_units(document[key]) for key in keys]
    inputs += [vector(document["noise"], Variables(document).states, "noise", 0.0).tolist()]
    inputs += [document["safe_set"][key] for key in ("given", "bounds", "halfspaces")]
    inputs += [document["timing"][key] for key in ("delay", "jitter", "velocity_window")]
    inputs += [document["learning"][key] for key in ("ignore", "physics")]
    inputs += [vars(equations.rate), equations.lower.tolist(), equations.upper.tolist()]
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]


def _derived(document: Document, equations: Equations) -> dict[str, Any]:
    basis = _basis(document, equations)
    name = hashlib.sha256((basis + _code_version()).encode()).hexdigest()[:32]
    path = cache_dir() / "plants" / f"{name}.json"
    with one_maker(path):
        if cached := read_checked(path):
            return dict(json.loads(cached))
        text = json.dumps(_designed(document, equations) | {"basis": basis})
        with contextlib.suppress(OSError):
            write_checked(path, text.encode())
    return dict(json.loads(text))


def _designed(document: Document, equations: Equations) -> dict[str, Any]:
    title = f"safempc: finding the safe set of {document['name']}"
    with tqdm(
        desc=title, bar_format="{desc} [{elapsed}{postfix}]", delay=2, leave=False, disable=False
    ) as bar:

        def progress(news: str) -> None:
            bar.set_postfix_str(news, refresh=False)
            bar.update()

        try:
            return Design(document, equations).derive(progress)
        except NoSafeSetError as error:
            raise InputError(
                f"safe_set: {error}. {diagnose(document, equations, progress)}"
            ) from None


def _flaws(document: Document) -> Flaws:
    section, names = document["simulation"], Variables(document)
    driven = [joint for joint in document["joints"] if joint["input"]]
    friction, lag = (
        vector(
            section[key],
            names.inputs,
            f"simulation.{key}",
            [np.mean(each[key] or 0) for each in driven],
        )
        for key in ("dry_friction", "lag")
    )
    return Flaws(
        friction, lag, vector(section["bias"], names.states, "simulation.bias", biases_of(document))
    )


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
        equations, true = (
            read_equations(document, path.parent),
            document["simulation"]["parameters"],
        )
        truth, flaws = (
            vector(true, equations.names, "simulation.parameters", equations.values),
            _flaws(document),
        )
        return Plant(
            path, Settings.build(document, _derived(document, equations)), equations, truth, flaws
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
