"""Tries a recorded certificate again, since a model may bring any."""

import numpy as np

from ..core.arrays import Array
from ..core.model.learned import Model
from ..core.safety.certificate import Certificate
from ..core.safety.certified import plants_of
from ..core.safety.system import System

_POINTS = 200
_ROUNDING = 1e-6


def _covers(allowed: Array, needed: Array) -> bool:
    return bool((needed <= allowed * (1 + 1e-3) + _ROUNDING).all())


def _holds_for(system: System, model: Model, certificate: Certificate) -> bool:
    """Whether it is for all plants that the model allows for."""
    own, wanted = certificate.loop.plants, plants_of(system, model)
    if certificate.number < 0:
        return not wanted.exceed(own.hull)
    points = certificate.safe_set.points(np.random.default_rng(0), _POINTS)
    (middle, doubt), (expected, needed) = own.changes(points), wanted.changes(points)
    return _covers(doubt, np.abs(middle - expected) + needed) and _covers(
        own.shaking, wanted.shaking
    )


def objection_to(system: System, model: Model, certificate: Certificate) -> str:
    """Why a certificate that came with a model should not have been accepted. Empty if nothing."""
    name = f"certificate {certificate.number}"
    # A later model keeps one for as long as its data agrees, which takes that data to judge.
    if abs(certificate.number) == model.version and not _holds_for(system, model, certificate):
        return f"{name} is not for all plants that its model allows for"
    failed = certificate.check().failed
    return f"{name} fails in {failed.sum()} of {len(failed)} further runs" * bool(failed.any())
