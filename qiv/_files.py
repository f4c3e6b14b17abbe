"""Writing files: whole or not at all, never over an input, and with text that stays text."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that starts like this, unless the whole cell is a number.
FORMULA = re.compile(r"(?![+-]\d+\.?\d*\Z)(?:\s*[=+\-@]|[\t\r])")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path, with the same suffix, that replaces `path` if the block succeeds.

    A symbolic link is followed, and an existing file keeps its permissions. A device or a pipe
    cannot be replaced, so it is given as it is.
    """
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def check_outputs(outputs: dict[str, Path | None], inputs: list[str | None]) -> None:
    """Refuse, before any work is done, outputs that cannot be written or would destroy a file.

    `outputs` are keyed by their options, and the input "-" is standard input.
    """
    taken: dict[Path, str] = {}
    for option, path in outputs.items():
        if path is None:
            continue
        if path.is_dir():
            raise ValueError(f"{option} {path} is a folder. Give the name of a file.")
        if not path.resolve().parent.is_dir() and not path.exists():
            raise ValueError(f"{option} {path}: there is no folder {path.parent}.")
        if path.is_file() and any(_is_same(path, source) for source in inputs if source):
            raise ValueError(f"{option} {path} would overwrite the input. Choose another name.")
        needed = [path] if path.exists() else []
        if path.is_file() or not needed:  # the temporary file stands beside it
            needed.append(path.resolve().parent)
        if not all(os.access(place, os.W_OK) for place in needed):
            raise ValueError(f"{option} {path} cannot be written: permission denied.")
        if taken.setdefault(path.resolve(), option) != option:
            raise ValueError(f"{taken[path.resolve()]} and {option} name the same file, {path}.")


def _is_same(path: Path, source: str) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(0) if source == "-" else os.stat(source))
    except OSError:
        return False


def csv_text(frame: "pd.DataFrame") -> str:
    """Return the frame as CSV, with an apostrophe before text that a spreadsheet would run.

    The index is written if it has a name.
    """

    def guarded(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value

    frame = frame.reset_index(drop=not any(frame.index.names))
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "fiub":
            frame.isetitem(j, frame.iloc[:, j].astype(object).map(guarded))
    return frame.rename(columns=guarded).to_csv(index=False, lineterminator="\n")
