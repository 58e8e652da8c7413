"""A model that brings certificates of its own, and the plants that those must hold for."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import TypeGuard

import numpy as np

from ..arrays import Array
from ..model.learned import Model
from .bounds import parameter_set, widest_beta
from .certificate import Certificate
from .system import System
from .verification.plants import Plants

#: How an objection begins.
NO_SAFE_SET = "no safe set allows for what was learned"
_POINTS = 240


@dataclass(frozen=True, eq=False, kw_only=True)
class Certified(Model):
    """Its plans may end in the safe set of any of `certificates`, the boldest of which is first.

    None stands for the declared one, which is among them unless the data speaks against it.
    They hold only for a system whose outline has the same `basis`. With an `objection`, none of
    them holds for what was learned, and no plan is made.
    """

    certificates: tuple[Certificate | None, ...]
    basis: str
    objection: str = ""


def _is_for(model: Model, system: System) -> TypeGuard[Certified]:
    return isinstance(model, Certified) and model.basis == (system.outline and system.outline.basis)


def certificates_of(system: System, model: Model) -> tuple[Certificate, ...]:
    """Those that the model's plans may use."""
    if _is_for(model, system):
        return tuple(each or system.declared for each in model.certificates)
    return (system.declared,)


def objection_of(system: System, model: Model) -> str:
    """Why the model must not plan. Empty if it may."""
    return model.objection if _is_for(model, system) else ""


def widest_of(system: System, model: Model) -> Certificate:
    """The one that relies least on what was learned. It returns after an alarm."""
    last = certificates_of(system, model)[-1]
    return system.declared if last.number > 0 else last


def with_certificates(
    system: System, model: Model, certificates: Sequence[Certificate], objection: str = ""
) -> Model:
    """The same model with others. With none but the declared one, it is a plain model."""
    own = {field.name: getattr(model, field.name) for field in fields(Model)}
    if system.outline is None or not (objection or any(each.number for each in certificates)):
        return Model(**own)
    kept = tuple(each if each.number else None for each in certificates)
    return Certified(**own, certificates=kept, basis=system.outline.basis, objection=objection)


def under(system: System, certificate: Certificate) -> System:
    """The same plant with another certificate."""
    return system if certificate is system.certificate else _under(system, certificate)


def with_gain(system: System, gain: Array) -> System:
    """Only its backup policy counts: that is all it takes to follow a plan to its rest point."""
    certificate = system.certificate
    loop = replace(certificate.loop, backup=replace(system.backup, gain=gain))
    return replace(system, certificate=replace(certificate, loop=loop))


@lru_cache(maxsize=8)
def _under(system: System, certificate: Certificate) -> System:
    return replace(system, certificate=certificate, first_certificate=system.declared)


def plants_of(system: System, model: Model) -> Plants:
    """Those that the model's tubes allow for, and that the plant file or the data does."""
    family, beta = system.family, widest_beta(system, model)
    centre, generators, band = parameter_set(system, model, beta)
    reach = np.abs(generators).sum(axis=1)
    # A range binds, unless the data has left it.
    lower = np.where(centre < family.lower, centre - reach, family.lower)
    upper = np.where(centre > family.upper, centre + reach, family.upper)
    for part, most in ((family.unknown, band.bound), (family.forces, reach[family.forces])):
        lower[part], upper[part] = -most, most
    friction = np.column_stack([family.friction[:, 0], reach[family.forces]])
    hull = replace(family, lower=lower, upper=upper, friction=friction)
    if band.grid is not None:
        band = replace(band, floor=band.floor + _left_over(system, model, beta))
    return Plants(hull, centre, generators, band, model.disturbance[1::2])


def _left_over(system: System, model: Model, beta: float) -> Array:
    """What the smooth process amounts to, as unknown forces.

    Like the declared certificate, this leaves out the doubt that the process has in any plant.
    """
    family, n = system.family, system.prior.outputs
    points = system.declared.safe_set.points(np.random.default_rng(0), _POINTS)
    features = system.features(points)
    mean, variance = model.posterior.predict(features)
    doubt = np.sqrt(variance) - np.sqrt(system.learning.kernel.diagonal(features))
    changes = beta * np.maximum(doubt, 0.0)
    effects = family.dynamics.linearise(points, family.middle).sensitivity[:, 1:n:2, family.unknown]
    inverse = np.linalg.pinv(np.nan_to_num(effects), 1e-6)
    forces = np.abs(inverse @ mean[:, :, None]) + np.abs(inverse) @ changes[:, :, None]
    return np.asarray(forces.max(axis=(0, 2)))
