"""Writes files so that a crash never leaves half of one."""

import hashlib
import io
import itertools
import json
import math
import os
import tempfile
import time
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

PathLike = str | os.PathLike[str]
#: The seconds for which a file that is in use is waited for.
PATIENCE = 5.0


def write_atomically(path: PathLike, content: bytes | str) -> Path:
    """Replace `path` in one step, and make its folder if need be."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _put_in_place(draft, path)
    finally:
        with suppress(PermissionError):  # a scanner that holds the draft must not hide the error that counts
            draft.unlink(missing_ok=True)
    return path


def _put_in_place(draft: Path, path: Path) -> None:
    """Rename `draft`. Windows refuses that while any program, such as a virus scanner, has either file open."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            draft.replace(path)
        except PermissionError as error:
            if time.monotonic() < deadline and not path.is_dir():
                time.sleep(0.05)
                continue
            beside = draft.replace(path.with_name(f"{path.name}.new"))
            raise PermissionError(
                f"{path} cannot be replaced, probably as another program has it open. The new content is in {beside}."
            ) from error
        return


def write_keeping_backup(path: PathLike, content: bytes | str) -> Path:
    """Write to a name that the user did not choose.

    What it held stays, as NAME.1.bak or the next number that is free.
    """
    path = Path(path)
    content = content.encode() if isinstance(content, str) else content
    earlier = path.read_bytes() if path.exists() else content
    if earlier != content:
        backups = (path.with_name(f"{path.name}.{n}.bak") for n in itertools.count(1))
        backup = next(file for file in backups if not file.exists() or file.read_bytes() == earlier)
        write_atomically(backup, earlier)
    return write_atomically(path, content)


def save_atomically(path: PathLike, save: Callable[[io.BytesIO], object], *, backup: bool = False) -> Path:
    """Write atomically, with or without a `backup`, what `save` puts into a file, as `model.save` does."""
    buffer = io.BytesIO()
    save(buffer)
    return (write_keeping_backup if backup else write_atomically)(path, buffer.getvalue())


def strict_json(data: Any) -> str:
    """Write data as JSON. JSON has no infinity and no NaN, so they become null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(data), indent=2)


@contextmanager
def claimed(folder: PathLike) -> Iterator[None]:
    """Refuse a folder that another process is writing to. The claim ends with its process, however that ends."""
    key = hashlib.sha256(os.fsencode(Path(folder).resolve())).hexdigest()[:32]
    lock = filelock.FileLock(Path(tempfile.gettempdir(), f"sb3-youla-{key}.lock"), mode=0o666)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(f"Another run is writing to {folder}. Choose another --out, or wait for it.") from None
    try:
        yield
    finally:
        lock.release()


def require_whole(path: Path) -> None:
    """Refuse a model zip or a policy file whose checksums fail."""
    try:
        with zipfile.ZipFile(path) as archive:
            # Without its own end, the file would pass for the last of the zips that it holds.
            starts_in_front = any(member.header_offset == 0 for member in archive.infolist())
            is_whole = starts_in_front and archive.testzip() is None
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
        is_whole = False
    if not is_whole:
        raise ValueError(
            f"{path} is not a whole model or policy file: it is truncated, damaged or of another kind. Copy or save "
            "it again."
        )
