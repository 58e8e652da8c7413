"""Tries a recorded certificate again, since a model may bring any."""

import numpy as np

from ..core.model.learned import Model
from ..core.safety.certificate import Certificate
from ..core.safety.certified import plants_of
from ..core.safety.system import System
from ..core.safety.verification.plants import Plants

_POINTS = 200
_ROUNDING = 1e-6


def _holds_for(certificate: Certificate, wanted: Plants) -> bool:
    own = certificate.loop.plants
    if certificate.number < 0:
        return not wanted.exceed(own.hull)
    points = certificate.safe_set.points(np.random.default_rng(0), _POINTS)
    (middle, doubt), (expected, needed) = own.changes(points), wanted.changes(points)
    covered = np.abs(middle - expected) + needed <= doubt * (1 + 1e-3) + _ROUNDING
    return bool(covered.all()) and certificate.shaken_by(wanted.shaking) is certificate


def objection_to(system: System, model: Model, certificate: Certificate) -> str:
    """Why a certificate that came with a model should not have been accepted. Empty if nothing."""
    name, plants = f"certificate {certificate.number}", plants_of(system, model)
    # A later model keeps one for as long as its data agrees, which takes that data to judge.
    if abs(certificate.number) == model.version and not _holds_for(certificate, plants):
        return f"{name} is not for all plants that its model allows for"
    tried = certificate.shaken_by(plants.shaking) if certificate.number > 0 else certificate
    failed = tried.check().failed
    return f"{name} fails in {failed.sum()} of {len(failed)} further runs" * bool(failed.any())
