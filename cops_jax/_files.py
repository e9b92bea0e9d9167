"""Writing a file so that it is either whole or as it was, and the archive format of stored arrays."""

import contextlib
import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

PathLike: TypeAlias = str | os.PathLike[str]

_MANIFEST = "manifest.json"


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if target.exists() and not target.is_file():  # a device or a pipe, which must not be replaced
        with target.open("wb") as file:
            yield file
        return
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_archive(file: BinaryIO, manifest: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write a zip of a JSON manifest and .npy arrays. Equal contents give equal bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


class DamagedArchiveError(ValueError):
    """The file is cut short, altered, or was never one of our archives."""


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The manifest and arrays of an archive, checked against their checksums. Nothing is unpickled."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (broken := archive.testzip()) is not None:
                    raise ValueError(f"bad checksum of {broken}")
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                arrays = {name[:-4]: np.lib.format.read_array(archive.open(name), allow_pickle=False) for name in names}
                return dict(json.loads(archive.read(_MANIFEST))), arrays
        except MemoryError:
            raise
        except Exception as error:  # Damage shows as a dozen unrelated errors, depending on where it is.
            raise DamagedArchiveError(str(error)) from error
