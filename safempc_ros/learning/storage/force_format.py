"""A model's unknown force and its certificates, as fields of a message or a file."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model.curves import KINDS, KNOTS, Grid
from ...core.model.force import Force
from ...core.model.learned import Model
from ...core.safety.certified import NO_SAFE_SET, Certified, plants_of, with_certificates
from ...core.safety.system import System
from ...errors import InputError
from ...plants.certificate_format import pack_certificate, unpack_certificate

_ARRAYS = ("mean", "coupling", "covariance", "novelty", "noise", "bound")
FORCE_FIELDS = ("force_grid", *(f"force_{name}" for name in _ARRAYS))
CERTIFICATE_FIELDS = ("basis", "certificates", "certificate_sizes", "objection")
_MOST_CERTIFICATES, _LONGEST_OBJECTION = 2, 300

#: Gives a field with a shape, if it lies between a least and a most value.
Reader = Callable[..., Array]


def encode_force(force: Force | None) -> dict[str, Array]:
    """All are empty without one."""
    if force is None:
        return {name: np.zeros(0) for name in FORCE_FIELDS}
    grid = force.grid
    arrays = [
        [grid.centre, grid.scale, grid.first, grid.step],
        *(getattr(force, n) for n in _ARRAYS),
    ]
    return {name: np.ravel(each) for name, each in zip(FORCE_FIELDS, arrays, strict=True)}


def decode_force(system: System, read: Reader, stored: list[str]) -> Force:
    """`stored` names the model's parameters, which are matched to the plant's by name."""
    names, joints = system.family.names, system.prior.outputs // 2
    curves = joints, KINDS, KNOTS
    grid = Grid(*read("force_grid", (4, joints, KINDS)))
    with np.errstate(all="ignore"):
        if not (grid.scale > 0).all() or not (np.diff(grid.knots) > 0).all():
            raise InputError("the knots of the model's force do not rise")
    coupling = read("force_coupling", (*curves, len(stored)))
    by_name = np.equal.outer(np.array(stored, dtype=object), np.array(names, dtype=object))
    return Force(
        grid,
        read("force_mean", curves),
        coupling @ by_name.astype(float),
        read("force_covariance", (*curves, KNOTS)),
        read("force_novelty", curves, 0, 1),
        read("force_noise", (joints,), 0),
        read("force_bound", (joints,), 0),
    )


def encode_certificates(model: Model) -> dict[str, Any]:
    """One after the other. The declared one has a size of 0."""
    certified = model if isinstance(model, Certified) else None
    parts = (
        [pack_certificate(each) if each else b"" for each in certified.certificates]
        if certified
        else []
    )
    return {
        "basis": certified.basis if certified else "",
        "certificates": np.frombuffer(b"".join(parts), np.uint8),
        "certificate_sizes": np.array(list(map(len, parts)), np.uint32),
        "objection": certified.objection if certified else "",
    }


def _without_certificates(system: System, model: Model) -> Model:
    """It gets the plant file's safe set, unless what it has learned is beyond that file."""
    family, shown = system.family, model
    if (force := model.force) is not None:
        # Its own bound has a margin, which a file that now declares the force need not have.
        beyond = force.seen > family.radius[family.unknown]
        shown = replace(model, force=replace(force, bound=np.where(beyond, force.bound, 0.0)))
    other, logger = "the model's safe set was found for other settings", logging.getLogger(__name__)
    if not plants_of(system, shown).exceed(family):
        logger.warning("%s; the plant file's is used until the next fit", other)
        return model
    objection = f"{NO_SAFE_SET}: {other}, and the plant file's does not hold for it"
    logger.warning("%s. It will not plan until the next fit", objection)
    return with_certificates(system, model, [system.declared], objection)


def decode_certificates(system: System, model: Model, fields: Mapping[str, Any]) -> Model:
    """The model with its certificates. If those are for other settings, it is without them."""
    if system.outline is None or not str(fields["basis"]):
        return model
    if str(fields["basis"]) != system.outline.basis:
        return _without_certificates(system, model)
    data, sizes = (
        np.asarray(fields["certificates"], np.uint8).tobytes(),
        fields["certificate_sizes"],
    )
    ends = np.cumsum(np.append(0, sizes).astype(int))
    if not 0 < len(sizes) <= _MOST_CERTIFICATES or ends[-1] != len(data):
        raise InputError("the sizes of the model's certificates do not fit")
    parts = [data[first:last] for first, last in pairwise(ends)]
    found = [unpack_certificate(system, each) if each else system.declared for each in parts]
    objection = str(fields["objection"])[:_LONGEST_OBJECTION]
    return with_certificates(system, model, found, objection)
