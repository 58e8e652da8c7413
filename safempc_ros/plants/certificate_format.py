"""A certificate as plain data, and what stands in for one in the settings of earlier releases."""

import json
import zlib
from dataclasses import fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model.curves import Grid
from ..core.model.family import Family
from ..core.model.remainder import Domain, Remainder
from ..core.safety.backup import Backup, Resting
from ..core.safety.certificate import Certificate, Evidence
from ..core.safety.options import Outline
from ..core.safety.safe_set import SafeSet
from ..core.safety.sensors import Noise, Observer
from ..core.safety.sets import Polytope
from ..core.safety.system import System
from ..core.safety.verification.loop import BackupLoop
from ..core.safety.verification.plants import Plants
from ..errors import InputError

CERTIFICATE_FORMAT = 1
_POLICY = ("setpoint", "rest_input", "gain")
_BAND = ("bound", "floor", "mean", "coupling", "width", "novelty")
_MOST_BYTES, _MOST_ROWS = 32_000_000, 4000
_DOMAIN = ("lower", "upper", "rests")
_BOUNDS = tuple(field.name for field in fields(Remainder) if field.name != "domain")


def plain(value: Any) -> Any:
    """The same with lists in place of arrays and tuples."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _rows(polytope: Polytope) -> list[Any]:
    return [polytope.normals, polytope.limits, polytope.labels]


def _polytope(parts: list[Any], size: int) -> Polytope:
    normals = np.array(parts[0], dtype=float).reshape(len(parts[1]), size)
    return Polytope(normals, np.array(parts[1], dtype=float), tuple(map(str, parts[2])))


def _arrays(data: dict[str, Any], *names: str) -> list[Array]:
    return [np.array(data[name], dtype=float) for name in names]


def encode_certificate(certificate: Certificate) -> dict[str, Any]:
    """All but what the plant file itself says."""
    loop, remainder, evidence = certificate.loop, certificate.remainder, certificate.evidence
    data = {
        "format": CERTIFICATE_FORMAT,
        "ranges": [loop.backup.family.lower, loop.backup.family.upper],
        **{name: getattr(loop.backup, name) for name in (*_POLICY, "free")},
        "observer": vars(loop.observer),
        "constraints": _rows(loop.constraints),
        "safe_set": _rows(certificate.safe_set.rows),
        "extent": certificate.safe_set.extent,
        "region": _rows(certificate.region),
        "remainder": {name: getattr(remainder, name) for name in _BOUNDS}
        | {name: getattr(remainder.domain, name) for name in _DOMAIN},
        "evidence": evidence and evidence._asdict(),
    }
    return dict(plain(data))


def decode_certificate(
    data: dict[str, Any],
    family: Family,
    inputs: Polytope,
    noise: Noise,
    jitter: float,
) -> Certificate:
    """The reverse of `encode_certificate`, given the declared plant."""
    if data["format"] != CERTIFICATE_FORMAT:
        raise InputError(f"certificate format {data['format']} needs a newer safempc_ros")
    if data["ranges"] is not None:
        lower, upper = np.array(data["ranges"], dtype=float).reshape(2, len(family.names))
        family = replace(family, lower=lower, upper=upper)
    setpoint, rest_input, gain = _arrays(data, *_POLICY)
    backup = Backup(setpoint, rest_input, gain, inputs, family, np.array(data["free"], dtype=int))
    observer, n = Observer(*_arrays(data["observer"], "gain", "error")), family.dynamics.outputs
    rows = _polytope(data["safe_set"], len(setpoint) + len(backup.home))
    lower, upper, rests = _arrays(data["remainder"], *_DOMAIN)
    return Certificate(
        BackupLoop(
            backup,
            _polytope(data["constraints"], n),
            noise,
            observer,
            jitter,
            Plants.declared(family),
        ),
        SafeSet(rows, backup, np.array(data["extent"], dtype=float)),
        _polytope(data["region"], n),
        Remainder(Domain(lower, upper, rests, backup.free), *_arrays(data["remainder"], *_BOUNDS)),
        data["evidence"] and Evidence(**data["evidence"]),
    )


@lru_cache(maxsize=4)
def pack_certificate(certificate: Certificate) -> bytes:
    """One that follows a model, with its plants, as compressed JSON."""
    plants, backup = certificate.loop.plants, certificate.loop.backup
    band, grid = plants.band, plants.band.grid
    data = encode_certificate(certificate) | {
        "number": certificate.number,
        "ranges": [plants.hull.lower, plants.hull.upper],
        "friction": plants.hull.friction,
        "centre": plants.centre,
        "generators": plants.generators,
        "shaking": plants.shaking,
        "band": {name: getattr(band, name) for name in _BAND},
        "grid": grid and [grid.centre, grid.scale, grid.first, grid.step],
        "resting": backup.resting.band.mean,
    }
    return zlib.compress(json.dumps(plain(data)).encode())


@lru_cache(maxsize=4)
def unpack_certificate(system: System, packed: bytes) -> Certificate:
    """The reverse. The same bytes give the same object, so a model's update keeps its own."""
    try:
        unpacking = zlib.decompressobj()
        text = unpacking.decompress(packed, _MOST_BYTES)
        if not unpacking.eof:
            raise ValueError("it is cut short, or too large")
        return _following(system, json.loads(text))
    except (zlib.error, ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise InputError(f"the model's certificate is damaged: {error!r}") from None


def _like(model: Array, given: Any, finite: bool = True) -> Array:
    """The compiled code reads these by their sizes."""
    values = np.array(given, dtype=float)
    if values.shape != model.shape or (finite and not np.isfinite(values).all()):
        raise ValueError(f"an array has the shape {values.shape}, or is not finite")
    return values


def _plants(family: Family, data: dict[str, Any]) -> Plants:
    declared = Plants.declared(family)
    lower, upper = (_like(family.lower, each) for each in data["ranges"])
    hull = replace(
        family, lower=lower, upper=upper, friction=_like(family.friction, data["friction"])
    )
    grid = data["grid"] and Grid(*_like(np.zeros((4, *declared.band.swing.shape)), data["grid"]))
    curves: dict[str, Any] = {
        name: _like(getattr(declared.band, name), data["band"][name]) for name in _BAND
    }
    centre, generators = (_like(getattr(declared, n), data[n]) for n in ("centre", "generators"))
    band = replace(declared.band, grid=grid or None, **curves)
    shaking = _like(declared.shaking, data.get("shaking", declared.shaking))
    return Plants(hull, centre, generators, band, shaking)


def _following(system: System, data: dict[str, Any]) -> Certificate:
    """It has the declared observer gain and constraints, whatever the data says."""
    if data["format"] != CERTIFICATE_FORMAT:
        raise InputError(f"certificate format {data['format']} needs a newer safempc_ros")
    declared, plants = system.declared, _plants(system.family, data)
    loop, remainder, own = declared.loop, declared.remainder, data["remainder"]
    band = replace(plants.band, mean=_like(plants.band.mean, data["resting"]))
    backup = replace(
        loop.backup,
        setpoint=_like(loop.backup.setpoint, data["setpoint"]),
        rest_input=_like(loop.backup.rest_input, data["rest_input"]),
        gain=_like(loop.backup.gain, data["gain"]),
        learned=Resting(plants.centre, band),
        designed_at=loop.backup.anchor,
    )
    observer = Observer(loop.observer.gain, _like(loop.observer.error, data["observer"]["error"]))
    rows = _polytope(data["safe_set"], len(backup.setpoint) + len(backup.home))
    region = _polytope(data["region"], system.prior.outputs)
    for each in (rows, region):
        if not np.isfinite(np.append(each.normals, each.limits)).all():
            raise ValueError("its rows are not finite")
        if not len(each.limits) == len(each.labels) <= _MOST_ROWS:
            raise ValueError("its rows are too many, or have no labels")
    if len(rows.limits) <= len(backup.setpoint):
        raise ValueError("its safe set has too few rows")
    if not rows.contains(np.append(backup.setpoint, backup.home)) or not int(data["number"]):
        raise ValueError("its safe set lacks its own setpoint, or it has no number")
    rests = np.array(own["rests"], dtype=float).reshape(-1, system.prior.size)
    if not (len(rests) and np.isfinite(rests).all()):
        raise ValueError("its rest points are missing, or not finite")
    lower, upper = (_like(remainder.domain.lower, own[name]) for name in ("lower", "upper"))
    bounds = (_like(getattr(remainder, name), own[name], finite=False) for name in _BOUNDS)
    return Certificate(
        replace(loop, backup=backup, observer=observer, plants=plants),
        SafeSet(rows, backup, _like(declared.safe_set.extent, data["extent"])),
        region,
        Remainder(Domain(lower, upper, rests, backup.free), *bounds),
        Evidence(**data["evidence"]),
        int(data["number"]),
    )


def encode_outline(outline: Outline) -> dict[str, Any]:
    """As plain data."""
    return dict(plain(vars(outline) | {"caps": _rows(outline.caps)}))


def decode_outline(data: dict[str, Any], basis: str) -> Outline:
    """The reverse."""
    names, ending = (tuple(data[key]) for key in ("names", "wrapping_with_an_end"))
    caps, weights = _polytope(data["caps"], len(names)), data["weights"]
    weights = weights and tuple(np.array(each, dtype=float) for each in weights)
    return Outline(caps, names, ending, bool(data["decoupled"]), weights, basis)


def upgraded(derived: dict[str, Any], settings_format: int) -> dict[str, Any]:
    """Derived settings in today's form. Earlier ones serve only to read their recordings."""
    if settings_format == 1:
        derived = _format_1_as_2(derived)
    if settings_format <= 2:
        kept = (*_POLICY, "free", "observer", "safe_set", "extent", "region")
        certificate: dict[str, Any] = {name: derived[name] for name in kept} | {
            "format": CERTIFICATE_FORMAT,
            "ranges": None,
            "constraints": derived["region"],
            "remainder": {name: [] for name in (*_DOMAIN, *_BOUNDS)},
            "evidence": None,
        }
        derived = derived | {"certificate": certificate}
    return derived


def _format_1_as_2(derived: dict[str, Any]) -> dict[str, Any]:
    """It did not keep the family, so the prior stands in."""
    (m, s), n = np.shape(derived["gain"]), len(derived["rate"]["results"])
    safe_set = _polytope(derived["safe_set"], s)
    nothing: dict[str, Any] = {key: [] for key in ("names", "values", "lower", "upper", "varies")}
    return derived | {
        "equations": nothing | {"rate": derived["rate"]},
        "substep": 0.025,
        "jacobian": None,
        "observer": {"gain": np.eye(s, n), "error": np.zeros((s, s))},
        "free": [],
        "safe_set": _rows(safe_set.embed(s + n + m)),
        "extent": safe_set.bounds(),
        "subsets": None,
    }
