"""Writing and reading a NumPy ``.npz`` archive of plain arrays with a JSON header."""

from __future__ import annotations

import contextlib
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

_FORMAT = "numpyro_sing"

FilePath = str | os.PathLike[str]


def _copy_permissions(old: Path, new: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        found = old.stat()
        for owner in (
            ((found.st_uid, found.st_gid), (-1, found.st_gid)) if hasattr(os, "chown") else ()
        ):
            with contextlib.suppress(PermissionError):  # only root can give a file away
                os.chown(new, *owner)
                break
        new.chmod(stat.S_IMODE(found.st_mode))


def write(path: FilePath, header: Mapping[str, object], arrays: Mapping[str, object]) -> None:
    """Replace ``path`` in one step, so that a crash leaves either the old file or the new."""
    text = json.dumps({"format": _FORMAT, **header})
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            _copy_permissions(target, scratch)  # before there is anything to read
            np.savez(file, **arrays, header=np.frombuffer(text.encode(), np.uint8))  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def damaged(path: FilePath, cause: str) -> ValueError:
    return ValueError(
        f"'{path}' is damaged, or is not a saved SING fit ({cause}). Restore it from a copy, or "
        "fit and save again."
    )


def read(path: FilePath) -> tuple[int, dict, dict[str, np.ndarray]]:
    """The version of the format, the header and the arrays."""
    faults = zipfile.BadZipFile, zlib.error, ValueError, KeyError, TypeError, EOFError, OSError
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"wrong checksum in {member}")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays.pop("header").tobytes())
            if header["format"] != _FORMAT:
                raise ValueError("another format")
            return int(header["version"]), header, arrays
        except (*faults, RuntimeError) as error:
            raise damaged(path, repr(error)) from None
