"""A certificate as plain data, and what stands in for one in the settings of earlier releases."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.model.family import Family
from ..core.model.remainder import Domain, Remainder
from ..core.safety.backup import Backup
from ..core.safety.certificate import Certificate, Evidence
from ..core.safety.safe_set import SafeSet
from ..core.safety.sensors import Noise, Observer
from ..core.safety.sets import Polytope
from ..core.safety.verification.loop import BackupLoop
from ..errors import InputError

CERTIFICATE_FORMAT = 1
_POLICY = ("setpoint", "rest_input", "gain")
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
    features_read: int,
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
            backup, _polytope(data["constraints"], n), noise, observer, jitter, features_read
        ),
        SafeSet(rows, backup, np.array(data["extent"], dtype=float)),
        _polytope(data["region"], n),
        Remainder(Domain(lower, upper, rests, backup.free), *_arrays(data["remainder"], *_BOUNDS)),
        data["evidence"] and Evidence(**data["evidence"]),
    )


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
