"""A model as plain arrays, on a topic or in a file. Everything that comes in is checked."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..core.arrays import Array
from ..core.model.gp import Kernel, Posterior
from ..core.model.learned import Model
from ..core.safety.system import System
from ..errors import InputError
from ..files import atomic_path
from ..plants.schema import MAX_POINTS

MODEL_FORMAT = 1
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
FIELDS = ("format", "plant", "version", "validation", "coverage", *ARRAYS)


def encode_model(model: Model) -> dict[str, Any]:
    """The fields of `Model.msg` and of a model file. Matrices are flattened by rows."""
    posterior = model.posterior
    arrays = vars(posterior.kernel) | vars(posterior) | vars(model)
    scalars = {name: getattr(model, name) for name in FIELDS[1:5]}
    return {"format": MODEL_FORMAT, **scalars, **{name: arrays[name].ravel() for name in ARRAYS}}


def decode_model(system: System, fields: Mapping[str, Any], most_points: int = MAX_POINTS) -> Model:
    """The reverse of `encode_model`, or an `InputError` that says what is wrong."""
    if missing := [name for name in FIELDS if name not in fields]:
        raise InputError(f"the model has no '{missing[0]}'")
    if fields["format"] != MODEL_FORMAT:
        raise InputError(f"the model has format {fields['format']}, expected {MODEL_FORMAT}")
    if str(fields["plant"]) != system.fingerprint:
        raise InputError(
            f"the model was made for another plant than '{system.name}': its names, period, delay, "
            "prior, setpoint or ignored variables differ"
        )
    if not all(0 <= int(fields[name]) < 2**62 for name in ("version", "validation")):
        raise InputError("the model's version is out of range")
    n, d = system.prior.outputs, len(system.learning.features)
    count = np.size(fields["targets"]) // n
    if count > most_points:
        raise InputError(f"the model has {count} points, more than the limit of {most_points}")

    def read(name: str, shape: tuple[int, ...], least: float = -1e12) -> Array:
        values = np.array(fields[name], dtype=float)
        if values.size != np.prod(shape):
            raise InputError(
                f"the model's {name} has {values.size} entries, expected {np.prod(shape)}"
            )
        if not ((values >= least) & (values <= 1e12)).all():
            raise InputError(f"the model's {name} is not finite, or is outside {least:g} to 1e12")
        return values.reshape(shape)

    kernel = Kernel(
        read("variance", (n,), 1e-30),
        read("length_scales", (n, d), 1e-12),
        read("linear_variance", (n, d), 0),
    )
    noise, scale, disturbance = (
        read("noise", (n,), 1e-15),
        read("scale", (n,), 1),
        read("disturbance", (n,), 0),
    )
    try:
        posterior = Posterior(
            kernel, noise, read("points", (count, d)), read("targets", (count, n))
        )
    except np.linalg.LinAlgError:
        raise InputError("the model's covariance cannot be factorised") from None
    return Model(
        posterior,
        scale,
        disturbance,
        system.fingerprint,
        int(fields["version"]),
        int(fields["validation"]),
        float(fields["coverage"]),
    )


def write_model(model: Model, file: BinaryIO) -> None:
    """A model file's bytes: a NumPy archive of numbers and one string."""
    np.savez(file, **encode_model(model))


def save_model(model: Model, path: str | Path) -> None:
    """Write a model file, whole or not at all."""
    with atomic_path(Path(path)) as partial, partial.open("wb") as file:
        write_model(model, file)


def load_model(system: System, path: str | Path) -> Model:
    """Read a model file for a system."""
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
