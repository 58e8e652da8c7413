"""A model as plain arrays, on a topic or in a file. Everything that comes in is checked."""

import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...core.arrays import Array
from ...core.model.gp import Kernel, Posterior
from ...core.model.learned import Model, Physics
from ...core.safety.system import System
from ...errors import InputError
from ...files import atomic_path
from ...plants.schema import MAX_POINTS
from ..unknowns import INDUCING_POINTS, Basis, Belief
from .force_format import (
    CERTIFICATE_FIELDS,
    FORCE_FIELDS,
    decode_certificates,
    decode_force,
    encode_certificates,
    encode_force,
)

MODEL_FORMAT = 3
_MAX_FILE_BYTES = 8_000_000
ARRAYS = (
    "variance",
    "length_scales",
    "linear_variance",
    "noise",
    "scale",
    "disturbance",
    "points",
    "targets",
)
_FIRST_FIELDS = ("format", "plant", "version", "validation", "coverage", *ARRAYS)
# Format 2 added these. They are empty for a model without physics.
_PHYSICS_FIELDS = ("parameters", "mean", "covariance", "weights", "whitener", "subsets")
_SECOND_FIELDS = (*_FIRST_FIELDS, *_PHYSICS_FIELDS)
FIELDS = (*_SECOND_FIELDS, *FORCE_FIELDS, *CERTIFICATE_FIELDS)
_FIELDS_OF = {1: _FIRST_FIELDS, 2: _SECOND_FIELDS, MODEL_FORMAT: FIELDS}
# Rounding may take a covariance this far from being one.
_ROUNDING = 1e-6


def encode_model(model: Model) -> dict[str, Any]:
    """The fields of `Model.msg` and of a model file. Matrices are flattened by rows."""
    posterior = model.posterior
    arrays = vars(posterior.kernel) | vars(posterior) | vars(model)
    fields = {"format": MODEL_FORMAT} | {name: getattr(model, name) for name in FIELDS[1:5]}
    fields |= {name: arrays[name].ravel() for name in ARRAYS}
    fields |= {name: np.zeros(0) for name in _PHYSICS_FIELDS} | {"parameters": ""}
    if model.physics is not None:
        arrays |= vars(model.physics) | {"subsets": posterior.kernel.columns.astype(float)}
        fields |= {name: arrays[name].ravel() for name in _PHYSICS_FIELDS[1:]}
        fields["parameters"] = ",".join(model.physics.names)
    return fields | encode_force(model.force) | encode_certificates(model)


def _read(
    fields: Mapping[str, Any],
    name: str,
    shape: tuple[int, ...],
    least: float = -1e12,
    most: float = 1e12,
) -> Array:
    values = np.array(fields[name], dtype=float)
    if values.size != np.prod(shape):
        raise InputError(f"the model's {name} has {values.size} entries, expected {np.prod(shape)}")
    if not ((values >= least) & (values <= most)).all():
        raise InputError(f"the model's {name} is not finite, or is outside {least:g} to {most:g}")
    return values.reshape(shape)


def _physics(system: System, fields: Mapping[str, Any]) -> Physics:
    """Matched by name. What the model has not learned is as the plant file declares it now."""
    stored, family = str(fields["parameters"]).split(","), system.family
    mean = _read(fields, "mean", (len(stored),))
    covariance = _read(fields, "covariance", (len(stored), len(stored)))
    scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    correlation = covariance / np.outer(scale, scale)
    if (
        np.abs(correlation - correlation.T).max() > _ROUNDING
        or np.linalg.eigvalsh(correlation).min() < -_ROUNDING
    ):
        raise InputError("the model's covariance is not a covariance")
    declared = Belief.declared(system, Basis(system.learning.kernel, np.zeros((0, 0)))).physics()
    learnable = (family.radius > 0) & ~family.varies
    learnable[family.forces] = True
    here = [
        k
        for k, name in enumerate(family.names)
        if learnable[k] and name in stored and covariance.diagonal()[stored.index(name)] > 0
    ]
    there = [stored.index(family.names[k]) for k in here]
    declared.mean[here] = mean[there]
    declared.covariance[np.ix_(here, here)] = covariance[np.ix_(there, there)]
    return declared


def _posterior(
    system: System, fields: Mapping[str, Any], physics: bool, most_points: int
) -> Posterior:
    outputs, d = system.prior.outputs // (2 if physics else 1), len(system.learning.features)
    count, read = (
        np.size(fields["weights" if physics else "targets"]) // outputs,
        partial(_read, fields),
    )
    if count > max(most_points, physics * INDUCING_POINTS):
        raise InputError(f"the model has {count} points, more than the limit of {most_points}")
    subsets = system.learning.kernel.subsets
    width = system.learning.kernel.length_scales.shape[1] if physics else d
    kernel = Kernel(
        read("variance", (outputs,), 1e-30),
        read("length_scales", (outputs, width), 1e-12),
        read("linear_variance", (outputs, width), 0),
        subsets if physics else None,
    )
    noise, points = read("noise", (outputs,), 1e-15), read("points", (count, d))
    if not physics:
        try:
            return Posterior(kernel, noise, points, read("targets", (count, outputs)))
        except np.linalg.LinAlgError:
            raise InputError("the model's covariance cannot be factorised") from None
    if (read("subsets", (outputs, width)) != kernel.columns).any():
        raise InputError("the model's joints read other features than this plant's")
    whitener = read("whitener", (outputs, count, count), -1e20, 1e20)
    for j, each in enumerate(whitener if count else ()):
        explained = np.linalg.eigvalsh(each @ kernel(j, points, points) @ each.T).max()
        if np.triu(each, 1).any() or not explained < 1 + _ROUNDING:
            raise InputError("the model's whitener does not fit its kernel")
    summary = read("weights", (outputs, count), -1e20, 1e20), whitener
    return Posterior(kernel, noise, points, np.zeros((0, outputs)), summary)


def decode_model(system: System, fields: Mapping[str, Any], most_points: int = MAX_POINTS) -> Model:
    """The reverse of `encode_model`, or an `InputError` that says what is wrong."""
    known = [number for number in _FIELDS_OF if np.array_equal(number, fields.get("format", 1))]
    if not known:
        raise InputError(f"the model has format {fields['format']}, expected 1 to {MODEL_FORMAT}")
    needed = _FIELDS_OF[known[0]]
    if missing := [name for name in needed if name not in fields]:
        raise InputError(f"the model has no '{missing[0]}'")
    if str(fields["plant"]) != system.fingerprint:
        raise InputError(
            f"the model was made for another plant than '{system.name}': its names, period, delay, "
            "prior, setpoint or ignored variables differ"
        )
    if not all(0 <= int(fields[name]) < 2**62 for name in ("version", "validation")):
        raise InputError("the model's version is out of range")
    physics = force = None
    if "mean" in needed and np.size(fields["mean"]):
        if not system.learning.physics:
            raise InputError("the model has learned parameters, and `learning.physics` is false")
        physics = _physics(system, fields)
        if "force_mean" in needed and np.size(fields["force_mean"]):
            force = decode_force(
                system, partial(_read, fields), str(fields["parameters"]).split(",")
            )
    posterior = _posterior(system, fields, physics is not None, most_points)
    scale = _read(fields, "scale", posterior.noise.shape, 1)
    disturbance = _read(fields, "disturbance", (system.prior.outputs,), 0)
    model = Model(
        posterior,
        scale,
        disturbance,
        system.fingerprint,
        int(fields["version"]),
        int(fields["validation"]),
        float(fields["coverage"]),
        physics,
        force,
    )
    return decode_certificates(system, model, fields) if physics and "basis" in needed else model


def write_model(model: Model, file: BinaryIO) -> None:
    """A model file's bytes: a NumPy archive of numbers and a few strings."""
    np.savez(file, **encode_model(model))


def save_model(model: Model, path: str | Path) -> None:
    """Write a model file, whole or not at all."""
    with atomic_path(Path(path)) as unfinished, unfinished.open("wb") as file:
        write_model(model, file)


def load_model(system: System, path: str | Path) -> Model:
    """Read a model file for a system."""
    if not isinstance(system, System):
        raise InputError("`load_model` takes a plant's `system`, and then the path")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_FILE_BYTES:
                raise InputError(f"larger than the limit of {_MAX_FILE_BYTES} bytes")
        with np.load(path, allow_pickle=False) as archive:
            return decode_model(system, {name: archive[name] for name in FIELDS if name in archive})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (
        OSError,
        ValueError,
        TypeError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: not a readable model file ({error})") from None
