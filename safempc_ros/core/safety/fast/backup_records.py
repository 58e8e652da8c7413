"""The Python side of `backup.c` and `runs.c`. It only lays numbers out."""

import ctypes
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array
from ...model.force import Band
from ...native.build import rests_library, runs_library
from ...native.record import Record, address, pointer

if TYPE_CHECKING:
    from ..backup import Backup
    from ..verification.draws import Runs
    from ..verification.loop import BackupLoop
    from ..verification.simulation import Outcomes


def sizes_of(backup: "Backup") -> dict[str, int]:
    """The constants of the C files."""
    names = "outputs", "continuous", "states", "inputs", "parameters"
    sizes = {name.upper(): getattr(backup.family.dynamics, name) for name in names}
    return sizes | {"FREE": len(backup.free)}


def band_record(band: Band) -> Record:
    """With the curves of the joints that may have an unknown force."""
    reads, grid = band.family.reads, band.grid
    used = np.flatnonzero(reads.any(axis=2) & (band.bound > 0)[:, None] & (grid is not None))
    places = "centre", "scale", "first", "step", "knots"
    arrays = "mean", "coupling", "envelope", "swing", "excess_gain", "floor", "bound", "reach"
    return Record(
        "model/force.c",
        "Band",
        count=len(used),
        used=used,
        reads=reads,
        **{name: getattr(grid, name, 0) for name in places},
        **{name: getattr(band, name) for name in arrays},
    )


@lru_cache(maxsize=8)
def backup_record(backup: "Backup") -> Record:
    """The typical plant and its backup policy."""
    family, library = backup.family, backup.family.dynamics.library
    return Record(
        "safety/fast/backup.c",
        "Backup",
        **{name: address(getattr(library, name)) for name in ("rate", "flow", "step")},
        **{name: getattr(backup, name) for name in ("free", "home", "dependent", "gain")},
        pieces=family.dynamics.pieces,
        middle=family.middle,
        resting=backup.resting.parameters,
        force=band_record(backup.resting.band),
        driven=family.driven,
        centre=backup.anchor[-len(backup.gain) :],
        held=family.held,
        input_rows=len(backup.limits.limits),
        input_normals=backup.limits.normals.T,
        input_limits=backup.limits.limits,
        input_lower=backup.input_bounds[0],
        input_upper=backup.input_bounds[1],
    )


@lru_cache(maxsize=8)
def _rests_library(backup: "Backup") -> ctypes.CDLL | None:
    return rests_library(sizes_of(backup)) if backup.family.dynamics.library else None


def rests_compiled(backup: "Backup", positions: Array) -> tuple[Array, Array] | None:
    """`Backup.rests_at`, or None if there is no compiler."""
    if not (library := _rests_library(backup)):
        return None
    given, count = np.ascontiguousarray(positions, dtype=float), len(positions)
    rests = np.empty((count, len(backup.home)))
    tangents = np.zeros((*rests.shape, len(backup.free)))
    record = backup_record(backup)
    library.rests_at(record.pointer, count, pointer(given), pointer(rests), pointer(tangents))
    return rests, tangents


@lru_cache(maxsize=4)
def _shared(loop: "BackupLoop") -> tuple[ctypes.CDLL | None, Record]:
    dynamics = loop.backup.family.dynamics
    library = dynamics.library and runs_library(dynamics.rate, sizes_of(loop.backup))
    return library, band_record(loop.plants.band)


def simulate_compiled(loop: "BackupLoop", runs: "Runs", out: "Outcomes") -> bool:
    """Fill `out` as `simulation.simulate` does. False if there is no compiler."""
    (library, band), plants, noise = _shared(loop), loop.plants, loop.noise
    dynamics = loop.backup.family.dynamics
    if not library:
        return False
    own = "starts", "observed", "rests", "gains", "grips", "habits", "steps", "noise"
    sensors = "deviation", "bias", "resolution"
    trials = Record(
        "safety/fast/runs.c",
        "Trials",
        **{name: getattr(runs, name) for name in own},
        **{name: plants.parameters(getattr(runs, name)) for name in ("parameters", "swapped")},
        **{name: getattr(noise, name)[noise.reported] for name in sensors},
        **out._asdict(),
        shares=plants.shares(runs.parameters),
        order=np.argsort(runs.steps, kind="stable"),
        band=band,
        pushes=loop.worst_pushes if plants.band.bound.any() else 0,
        longest_push=loop.settling_steps,
        count=len(runs),
        rows=len(loop.watched.limits),
        sensed=len(noise.seen),
        pool=len(runs.noise),
        shaking=plants.shaking,
        shakes=bool(plants.shaking.any()),
        rubs=bool(plants.hull.friction.any()),
        unaided=bool(noise.direct.all()) and dynamics.continuous == dynamics.outputs,
        backup=backup_record(loop.backup),
        timing=np.array([dynamics.period, dynamics.delay, loop.jitter, dynamics.substep]),
        normals=loop.watched.normals,
        limits=loop.watched.limits,
        seen=noise.seen,
        observer_gain=loop.observer.gain,
    )
    library.simulate(trials.pointer)
    return True
