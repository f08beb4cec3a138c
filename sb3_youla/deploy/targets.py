"""Where an export goes, and what becomes of a file that is there."""

import re
from collections.abc import Iterable
from pathlib import Path

from sb3_youla.common.files import PathLike, write_atomically, write_keeping_backup

#: How a C file of ours begins, and an ONNX file's field for its producer.
_OURS = rb"[Gg]enerated by sb3-youla|\x12\tsb3-youla"


def _is_c_name(name: str) -> bool:
    """Tell whether `name` can name an export. A math.h would hide the system's."""
    return bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name)) and name.lower() != "math"


def c_name_for(stem: str, prefix: str) -> str:
    """Make a C name of any file name. `prefix` has at most four characters."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem)[:36]
    return name if _is_c_name(name) else prefix + name


def check_name(name: str) -> None:
    if not (isinstance(name, str) and _is_c_name(name)):
        raise ValueError(f"name must be a C identifier of at most 40 characters, other than 'math', got {name!r}.")


def export_paths(folder: PathLike, name: str, suffixes: Iterable[str], overwrite: bool) -> list[Path]:
    """Return the paths of an export. It refuses to take the place of a file that we did not write."""
    paths = [Path(folder) / f"{name}.{suffix}" for suffix in suffixes]
    for path in paths:
        if path.exists() and not overwrite and not re.search(_OURS, path.read_bytes()[:200]):
            raise ValueError(
                f"{path} exists, and is no export of ours. Choose another name or folder, or pass overwrite=True "
                "(in the shell, --overwrite)."
            )
    return paths


def write_export(path: Path, content: bytes | str, overwrite: bool) -> Path:
    return (write_atomically if overwrite else write_keeping_backup)(path, content)
