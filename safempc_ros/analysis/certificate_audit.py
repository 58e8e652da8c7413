"""Tries a recorded certificate again, since a model may bring any."""

import numpy as np

from ..core.model.learned import Model
from ..core.safety.certificate import Certificate
from ..core.safety.certified import plants_of
from ..core.safety.system import System

_POINTS = 200
_ROUNDING = 1e-6


def _holds_for(system: System, model: Model, certificate: Certificate) -> bool:
    """Whether it is for all plants that the model allows for."""
    own, wanted = certificate.loop.plants, plants_of(system, model)
    if certificate.number < 0:
        return not wanted.exceed(own.hull)
    if (own.shaking + _ROUNDING < wanted.shaking * (1 - 1e-3)).any():
        return False
    points = certificate.safe_set.points(np.random.default_rng(0), _POINTS)
    (middle, doubt), (expected, needed) = own.changes(points), wanted.changes(points)
    return bool((np.abs(middle - expected) + needed <= doubt * (1 + 1e-3) + _ROUNDING).all())


def objection_to(system: System, model: Model, certificate: Certificate) -> str:
    """Why a certificate that came with a model should not have been accepted. Empty if nothing."""
    name = f"certificate {certificate.number}"
    # A later model keeps one for as long as its data agrees, which takes that data to judge.
    if abs(certificate.number) == model.version and not _holds_for(system, model, certificate):
        return f"{name} is not for all plants that its model allows for"
    failed = certificate.check().failed
    return f"{name} fails in {failed.sum()} of {len(failed)} further runs" * bool(failed.any())
