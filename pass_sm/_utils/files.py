"""Path validation, atomic writes, overwrite protection, and JSON and CSV files."""

import contextlib
import csv
import hashlib
import io
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .validation import format_value

PathLike = str | os.PathLike[str]
MAX_BYTES = 2**32
EXPORT_VERSION = 2  # of CSV and MAT files, whose `errors` names the rate that `ber` holds
MANIFEST_NAME = ".pass_sm.sha256"
IMAGE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")
_FORMULA_PREFIXES = tuple("=+-@\t\r")  # a spreadsheet evaluates a cell that starts with one
_MAX_EXACT_INTEGER = 2**53  # of a float


def check_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {format_value(path)}")
    return Path(path).expanduser()


def check_suffix(name: str, path: object, suffixes: Sequence[str]) -> tuple[Path, str]:
    """Return the path and its lower-case suffix, which must be one of `suffixes`."""
    file_path = check_path(name, path)
    suffix = file_path.suffix.lower()
    if suffix not in suffixes:
        raise ValueError(f"{name} must end in one of {', '.join(suffixes)}, got {str(file_path)!r}")
    return file_path, suffix


def ensure_directory(name: str, path: object) -> Path:
    """Create the directory and check that it is writable, so that a run fails before it starts."""
    directory = check_path(name, path)
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise ValueError(
            f"{name} must be a writable directory, got {str(directory)!r} ({error.strerror})"
        ) from None
    return directory


def write_atomically(path: Path, content: bytes) -> None:
    """Write all of `content` or none of it, even if the process is killed.

    A symbolic link is followed, and an existing file keeps its mode and its other hard links.
    """
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    exists = target.exists()
    if exists and not (
        target.is_file() and target.stat().st_nlink == 1 and os.access(target, os.W_OK)
    ):
        # A rename would replace a device, break a hard link or bypass write protection.
        target.write_bytes(content)
        return
    temporary_path = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary_path.open("wb") as file:
            if exists:
                shutil.copymode(target, temporary_path)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary_path.replace(target)
    finally:
        temporary_path.unlink(missing_ok=True)


def _compute_checksum_line(path: Path) -> bytes:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return os.fsencode(f"{digest}  {path.name}")


def _is_recorded(path: Path) -> bool:
    """Return whether the manifest of the file's directory has the file's current checksum."""
    manifest = path.with_name(MANIFEST_NAME)
    lines = manifest.read_bytes().splitlines() if manifest.exists() else []
    return path.is_file() and _compute_checksum_line(path) in lines


@contextlib.contextmanager
def claim_outputs(paths: Sequence[Path]) -> Iterator[None]:
    """Protect the user's files from outputs whose names the package generates.

    On entry, raise FileExistsError for an existing file unless the manifest has its checksum,
    which shows that the package wrote it and that it is unmodified. On exit, record new checksums.
    """
    conflicts = [str(path) for path in paths if path.exists() and not _is_recorded(path)]
    if conflicts:
        raise FileExistsError(
            f"refusing to replace {', '.join(conflicts)}, which pass_sm did not write or which "
            "was edited since. Move or delete that, or write somewhere else"
        )
    try:
        yield
    finally:
        for path in paths:
            if path.is_file() and not _is_recorded(path):
                with path.with_name(MANIFEST_NAME).open("ab") as manifest:
                    manifest.write(_compute_checksum_line(path) + b"\n")


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")


def _escape_formula(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_PREFIXES) else cell


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write `rows`, which have the same keys, with a header and a `format_version` column."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow([*rows[0], "format_version"])
    writer.writerows([*map(_escape_formula, row.values()), EXPORT_VERSION] for row in rows)
    text = buffer.getvalue()
    # Excel decodes a file as UTF-8 only if it has a byte-order mark. ASCII needs none.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _parse_number(text: str) -> float:
    """Parse a JSON float, as an int if it is integral: another tool may write 4 as 4.0."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < _MAX_EXACT_INTEGER else number


def read_json(path: Path, format_name: str, max_version: int) -> dict[str, Any]:
    """Read a JSON document, and check its "format" and "format_version" keys.

    The encoding may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
    """
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES} bytes for a {format_name}"
        )
    try:
        document = json.loads(path.read_bytes(), parse_float=_parse_number)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is not a {format_name}: it is not valid JSON ({error}). Only "
            'save("name.json") is read back; read an export with pandas.read_csv or '
            "scipy.io.loadmat"
        ) from None
    if not isinstance(document, dict) or document.get("format") != format_name:
        raise ValueError(f'{path} is not a {format_name}: it lacks "format": "{format_name}"')
    version = document.get("format_version")
    if version not in range(1, max_version + 1):
        raise ValueError(
            f"{path} has format_version {format_value(version)}, and this pass_sm reads up to "
            f"{max_version}; if the file is newer, upgrade pass_sm"
        )
    return document
