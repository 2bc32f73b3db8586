"""Checkpoints: a journal of a run's costly steps, which a second run reads back and does not compute.

All between the steps follows from the seed, so the second run ends as an unbroken one would have. The file
is an SQLite database, whose transactions leave it whole after a kill or on a full disk.
"""

import hashlib
import io
import os
import sqlite3
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from probzoo.core.errors import InputError
from probzoo.core.running.scope import current
from probzoo.core.version import __version__

_APPLICATION = 0x707A636B  # "pzck", in the file's header
_SCHEMA = f"""BEGIN EXCLUSIVE;
PRAGMA application_id = {_APPLICATION};
CREATE TABLE IF NOT EXISTS run (digest TEXT);
CREATE TABLE IF NOT EXISTS steps (number INTEGER PRIMARY KEY, outputs BLOB, state BLOB);
COMMIT;"""
# Between commits, and spent on them. They trade the work that a kill loses against the cost of writing.
_LEAST_SECONDS, _SHARE_OF_TIME = 1.0, 0.05

Arrays = list[np.ndarray]
Checkpoint = str | os.PathLike[str] | None

_journal: ContextVar["_Journal | None"] = ContextVar("journal", default=None)


@contextmanager
def resuming(path: Checkpoint, *identity: Any) -> Iterator[None]:
    """Journal the steps inside this block. `identity` is what decides the run: settings, data and seed."""
    if path is None:
        yield
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a file, not {path!r:.40}.")
    with closing(_Journal(Path(path), (__version__, current().x64, identity))) as journal:
        token = _journal.set(journal)
        try:
            yield
            journal.commit()
        except KeyboardInterrupt:
            with suppress(InputError):
                journal.commit()
            raise
        finally:
            _journal.reset(token)


def checkpointed(compute: Callable[[], Sequence[Any]]) -> Arrays:
    """The arrays that `compute` returns. It must change nothing else, and draw from no generator."""
    return checkpointed_step(lambda _: (None, compute()), None)[1]


def checkpointed_step(compute: Callable[[Any], tuple[Any, Sequence[Any]]], state: Any) -> tuple[Any, Arrays]:
    """The same for a step from one state to the next. Only the latest state is saved: use it for no more."""
    journal = None if current().in_job else _journal.get()  # jobs end in no fixed order
    if journal is not None and (replayed := journal.replay(state)) is not None:
        return replayed
    state, outputs = compute(state)
    arrays = [np.asarray(output) for output in outputs]
    if journal is not None:
        journal.add(state, arrays)
    return state, arrays


class _Journal:
    def __init__(self, path: Path, identity: Any) -> None:
        self._path, self._identity, self._existed = path, identity, os.path.lexists(path)
        self._read, self._due = 0, 0.0
        self._pending: list[tuple[int, bytes, Any]] = []
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder" if path.is_dir() else "its folder does not exist"
            raise InputError(f"Cannot write the checkpoint {path}: {cause}.")
        with self._failing():
            self._file = sqlite3.connect(path, timeout=0)
            try:
                self._saved = self._open()
            except BaseException:
                self._file.close()
                raise

    def replay(self, state: Any) -> tuple[Any, Arrays] | None:
        self._read += 1
        with self._failing():
            if self._read == 1:  # not sooner, so that data past a limit are refused before they are read
                self._claim(_digest(self._identity))
            if self._read > self._saved:
                return None
            query = "SELECT outputs, state FROM steps WHERE number = ?"
            outputs, leaves = self._file.execute(query, (self._read,)).fetchone()
            restored = (
                state if leaves is None else jax.tree.unflatten(jax.tree.structure(state), _arrays(leaves))
            )
            return restored, _arrays(outputs)

    def add(self, state: Any, outputs: Arrays) -> None:
        self._pending = [
            *((n, own, None) for n, own, _ in self._pending),
            (self._read, _packed(outputs), state),
        ]
        if time.monotonic() >= self._due:
            self.commit()

    def commit(self) -> None:
        if not self._pending:
            return
        began, (*earlier, (number, outputs, state)) = time.monotonic(), self._pending
        with self._failing(), self._file:
            self._file.execute("UPDATE steps SET state = NULL WHERE number = ?", (self._saved,))
            rows = [*earlier, (number, outputs, _packed(jax.tree.leaves(state)))]
            self._file.executemany("INSERT OR REPLACE INTO steps VALUES (?, ?, ?)", rows)
        self._saved, self._pending = number, []
        self._due = began + max(_LEAST_SECONDS, (time.monotonic() - began) / _SHARE_OF_TIME)

    def close(self) -> None:
        self._file.close()
        if not self._saved and not self._existed:
            self._path.unlink(missing_ok=True)

    def _open(self) -> int:
        """Lock the file, and count its steps. Only a new or an empty one is made into a journal."""
        if not self._path.stat().st_size:
            self._file.executescript(_SCHEMA)
        self._file.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; ROLLBACK;")
        if self._file.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise sqlite3.DatabaseError
        return self._file.execute("SELECT count(*) FROM steps").fetchone()[0]

    def _claim(self, digest: str) -> None:
        if not self._saved:
            with self._file:
                self._file.execute("REPLACE INTO run (rowid, digest) VALUES (1, ?)", (digest,))
        elif self._file.execute("SELECT digest FROM run").fetchone() != (digest,):
            raise InputError(
                f"The checkpoint {self._path} belongs to a run with other data, settings or seed, or to "
                "another release. Repeat that run exactly, or name another file."
            )

    @contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, sqlite3.DataError) as error:
            cause = "another run is using it" if "locked" in str(error) else str(error)
            raise InputError(f"Cannot write the checkpoint {self._path}: {cause}.") from error
        except (sqlite3.DatabaseError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self._path} is not a checkpoint of probzoo's, or it is damaged. Name another file."
            ) from error


def _packed(arrays: Sequence[Any]) -> bytes:
    np.savez(buffer := io.BytesIO(), *arrays)
    return buffer.getvalue()


def _arrays(packed: bytes) -> Arrays:
    with np.lib.npyio.NpzFile(io.BytesIO(packed), allow_pickle=False) as file:
        return list(file.values())


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[bytes]:
    if isinstance(value, pd.DataFrame):
        yield from _parts(list(value.items()))
    elif isinstance(value, pd.Series):
        yield from _parts((pd.util.hash_pandas_object(value.index).to_numpy(), value.to_numpy()))
    elif hasattr(value, "__array__") and (array := np.asarray(value)).dtype != object:
        yield from (repr((array.shape, array.dtype)).encode(), array.tobytes())
    elif isinstance(value, list | tuple | Mapping) or getattr(value, "shape", None):
        yield str(len(value)).encode()
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _parts(item)
    elif " at 0x" in (text := repr(value)):  # an address differs from run to run
        yield getattr(value, "__qualname__", type(value).__qualname__).encode()
    else:
        yield text.encode()
