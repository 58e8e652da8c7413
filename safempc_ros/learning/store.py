"""Keeps transitions and the latest model on disk, so that learning survives a restart."""

import sqlite3
from pathlib import Path

import numpy as np

from ..core.model.learned import Model, Transition
from ..core.safety.system import System
from ..errors import InputError
from .model_format import load_model, save_model

STORE_FORMAT = 1
_SCHEMA = """
CREATE TABLE about (plant TEXT NOT NULL, episodes INTEGER NOT NULL);
CREATE TABLE transitions (
    run INTEGER NOT NULL, sequence INTEGER NOT NULL, numbers BLOB NOT NULL,
    breach INTEGER NOT NULL, alarm INTEGER NOT NULL, UNIQUE (run, sequence));
"""

#: A transition's run and sequence number.
Key = tuple[int, int]


class Store:
    """A folder with `transitions.sqlite` and `model.npz`. What cannot be written yet is kept."""

    def __init__(self, folder: Path, system: System) -> None:
        self.folder, self._system = folder, system
        self._database: sqlite3.Connection | None = None
        self._rows: list[tuple[int, int, bytes, bool, bool]] = []
        self._model: Model | None = None
        self._saved_episodes = self.episodes = 0

    def load(self) -> tuple[dict[Key, Transition], Model | None]:
        """What earlier runs stored, oldest first."""
        path, model, prior = (
            self.folder / "transitions.sqlite",
            self.folder / "model.npz",
            self._system.prior,
        )
        transitions = {}
        try:
            if path.exists() and self._check(database := self._connect()):
                for run, sequence, blob, *flags in database.execute(
                    "SELECT * FROM transitions ORDER BY rowid"
                ):
                    numbers = np.frombuffer(blob, "<f8", prior.size + prior.outputs + prior.inputs)
                    point, following, slip = np.split(
                        numbers, [prior.size, prior.size + prior.outputs]
                    )
                    transitions[run, sequence] = Transition(
                        point, following, slip, *map(bool, flags)
                    )
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(
                f"{path}: not a readable transition store ({error}); it is left as it is"
            ) from None
        return transitions, load_model(self._system, model) if model.exists() else None

    def _connect(self) -> sqlite3.Connection:
        if self._database is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(self.folder / "transitions.sqlite", timeout=1.0)
        return self._database

    def _check(self, database: sqlite3.Connection) -> bool:
        """False for a database that has no tables yet."""
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > STORE_FORMAT:
            raise InputError(f"{self.folder}: store format {version} needs a newer safempc_ros")
        if version:
            plant, self.episodes = database.execute("SELECT plant, episodes FROM about").fetchone()
            self._saved_episodes = self.episodes
            if plant != self._system.fingerprint:
                raise InputError(
                    f"{self.folder}: holds another plant's data; choose another folder"
                )
        return bool(version)

    def add(self, key: Key, transition: Transition) -> None:
        """Queue a transition for the next `flush`."""
        blob = np.concatenate(transition[:3]).astype("<f8").tobytes()
        self._rows.append((*key, blob, transition.breach, transition.alarm))

    def keep_model(self, model: Model) -> None:
        """Queue a model for the next `flush`."""
        self._model = model

    def flush(self) -> str:
        """Write what is queued, in one transaction. Returns the cause if that is not possible."""
        try:
            if self._rows or self.episodes != self._saved_episodes:
                database = self._connect()
                if not database.execute("PRAGMA user_version").fetchone()[0]:
                    database.executescript(
                        f"BEGIN; {_SCHEMA} INSERT INTO about VALUES "
                        f"('{self._system.fingerprint}', 0);"
                        f"PRAGMA user_version = {STORE_FORMAT}; COMMIT;"
                    )
                with database:
                    database.executemany(
                        "INSERT OR IGNORE INTO transitions VALUES (?, ?, ?, ?, ?)", self._rows
                    )
                    database.execute("UPDATE about SET episodes = ?", [self.episodes])
                self._rows, self._saved_episodes = [], self.episodes
            if self._model is not None:
                save_model(self._model, self.folder / "model.npz")
                self._model = None
        except (OSError, sqlite3.Error) as error:
            self.close()
            return f"cannot write to {self.folder} ({error}); keeping the data in memory"
        return ""

    def close(self) -> None:
        """Release the database."""
        if self._database is not None:
            self._database.close()
            self._database = None
