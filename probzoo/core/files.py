"""Writing files so that a failure leaves what was there before."""

import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from probzoo.core.errors import InputError


def write_atomically(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Call each writer on a draft beside its file, and move the drafts into place once all are written."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder. Choose another name.")
            drafts[path] = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
            drafts[path].touch(exist_ok=False)
            write(drafts[path])
            with drafts[path].open("rb+") as file:
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {reason(error)}.") from error
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def reason(error: OSError) -> str:
    return (os.strerror(error.errno) if error.errno else str(error)).lower()
