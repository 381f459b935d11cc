"""Output files: checked before the work begins, and then written whole or not at all."""

import contextlib
import csv
import errno
import io
import os
import secrets
import shutil
import stat
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from xorcast.errors import UserError

Row = Mapping[str, object]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None] = ()) -> None:
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    for path in filter(None, outputs):
        with _writing(path):
            target = os.path.realpath(path)
            if target in taken:
                raise OSError(errno.EEXIST, f"it is also {taken[target]}")
            taken[target] = "another output"
            try:
                os.stat(os.path.dirname(target))
            except FileNotFoundError:
                raise OSError(errno.ENOENT, "its folder does not exist") from None
            with contextlib.suppress(FileNotFoundError):
                mode = path.stat().st_mode
                # Renaming over a device or a pipe would replace it.
                if not stat.S_ISREG(mode):
                    kind = "a folder" if stat.S_ISDIR(mode) else "not a regular file"
                    raise OSError(errno.EINVAL, f"it is {kind}")
                if not os.access(path, os.W_OK):
                    raise OSError(errno.EACCES, "it is read-only")
            draft = _draft(path)
            draft.touch(exist_ok=False)
            draft.unlink()


def make_folder(path: Path) -> None:
    with _writing(path):
        if path.is_file():
            raise OSError(errno.ENOTDIR, "it is a file, not a folder")
        path.mkdir(parents=True, exist_ok=True)


def write_files(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced until every one has been written beside its place."""
    drafts = {path: _draft(path) for path in contents}
    try:
        for path, draft in drafts.items():
            with _writing(path), draft.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, draft)
                file.write(contents[path])
        for path, draft in drafts.items():
            with _writing(path):
                draft.replace(os.path.realpath(path))
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def as_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _draft(path: Path) -> Path:
    return Path(os.path.realpath(path)).parent / f".xorcast-{secrets.token_hex(8)}"


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {str(path)!r}: {error.strerror}") from None
