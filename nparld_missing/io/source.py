"""Load the bytes of a path or a file object, identify their format, and decode text."""

import errno
import io
import math
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal

lazy import charset_normalizer

from ..diagnostics import DesignError, ManualStep, NparldError, SetReadOption

type Source = str | os.PathLike[str] | bytes | IO[bytes] | IO[str]
type FileFormat = Literal["text", "workbook", "parquet", "sav", "por", "dta", "sas7bdat", "xpt"]

_SIGNATURE_BYTES = 512
_SIGNATURES: dict[FileFormat, bytes] = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE|.{456,470}SPSSPORT",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
}
_SUFFIXES: dict[FileFormat, tuple[str, ...]] = {
    # Many programs export text with the suffix .xls, so that format requires its signature.
    "workbook": (".xlsx", ".xlsm", ".xlsb", ".ods"),
    "parquet": (".parquet", ".pq"),
    "sav": (".sav", ".zsav"),
    "por": (".por",),
    "dta": (".dta",),
    "sas7bdat": (".sas7bdat",),
    "xpt": (".xpt", ".xpt5", ".xpt8"),
}
# In order of preference. The first two match only after a byte order mark.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252"]


class InaccessibleFileError(NparldError, OSError):
    """The operating system could not read the file."""

    def __str__(self) -> str:
        # OSError would format `errno` and `filename` instead of the message.
        return str(self.args[0])


class MissingFileError(InaccessibleFileError, FileNotFoundError):
    """There is no file at the path."""


class ForbiddenFileError(InaccessibleFileError, PermissionError):
    """The file is locked, or the user may not read it."""


@dataclass(frozen=True)
class SourceFile:
    """The content of a file.

    Attributes
    ----------
    path, stamp
        Set for a regular file, which pandas may read again: its path, and its size and
        modification time before it was loaded.
    is_decoded : bool
        The source was a text stream, and `data` is its text in UTF-8.
    """

    name: str
    data: bytes = field(repr=False)
    path: Path | None = None
    stamp: tuple[int, int] | None = None
    is_decoded: bool = False

    @property
    def format(self) -> FileFormat:
        """The format by signature, or else by suffix."""
        suffix = Path(self.name).suffix.lower()
        by_suffix = (name for name, suffixes in _SUFFIXES.items() if suffix in suffixes)
        return _match_signature(self.data) or next(by_suffix, "text")

    def has_changed(self) -> bool:
        return self.path is not None and _read_stamp(self.path) != self.stamp


def _match_signature(data: bytes) -> FileFormat | None:
    head = data[:_SIGNATURE_BYTES]
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, head)), None)


def load_file(source: Source) -> SourceFile:
    try:
        if isinstance(source, str | os.PathLike):
            return _load_path(Path(os.path.expanduser(source)))
        return _load_stream(io.BytesIO(source) if isinstance(source, bytes) else source)
    except OSError as error:
        raise _translate_os_error(error) from None


def _translate_os_error(error: OSError) -> InaccessibleFileError:
    """Return an error with a diagnostic code, which callers can still catch as the built-in."""
    error_type, code, reason = (
        InaccessibleFileError,
        "unreadable-file",
        error.strerror or str(error),
    )
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        error_type, code, reason = MissingFileError, "file-not-found", "There is no such file"
    elif isinstance(error, PermissionError):
        error_type, code = ForbiddenFileError, "permission-denied"
    if error.filename is None:
        return error_type(code=code, message=f"The file cannot be read: {reason}.")
    path = str(error.filename)
    translated = error_type(code=code, message=f"{reason}: {path}", fields={"path": path})
    translated.errno, translated.strerror, translated.filename = error.errno, reason, error.filename
    return translated


def _load_path(path: Path) -> SourceFile:
    if "\0" in str(path):
        raise FileNotFoundError(errno.ENOENT, "", str(path))
    if path.is_dir():
        raise DesignError(
            code="path-is-directory",
            message=f"{str(path)!r} is a directory.",
            remedies=[ManualStep("give the path of a file in it")],
            fields={"path": str(path)},
        )
    if not path.is_file():
        return SourceFile(path.name, path.read_bytes())  # A pipe can be read only once.
    stamp = _read_stamp(path)
    return SourceFile(path.name, path.read_bytes(), path, stamp)


def _read_stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _load_stream(stream: Any) -> SourceFile:
    if not callable(getattr(stream, "read", None)):
        raise DesignError(
            code="invalid-option",
            message=f"path must be a path, an open file or bytes; got a {type(stream).__name__}.",
            fields={"option": "path"},
        )
    path = getattr(stream, "name", None)
    name = Path(path).name if path and isinstance(path, str | os.PathLike) else "The file"
    remedies = [ManualStep('open it with mode "rb"', python_only=True)]
    try:
        content = _read_stream(stream)
    except UnicodeError:
        message = f"{name}: it is not in the encoding that it was opened with."
        raise DesignError(code="undecodable-text", message=message, remedies=remedies) from None
    except ValueError:
        message = f"{name}: it is closed, or not open for reading."
        raise DesignError(code="unreadable-stream", message=message, remedies=remedies) from None
    if isinstance(content, str):
        return SourceFile(name, content.encode(errors="replace"), is_decoded=True)
    return SourceFile(name, bytes(content))


def _read_stream(stream: Any) -> Any:
    # A binary file may have been opened in text mode.
    buffer: Any = getattr(stream, "buffer", None)
    if hasattr(buffer, "peek") and _match_signature(buffer.peek(_SIGNATURE_BYTES)):
        return buffer.read()
    content = stream.read()
    if not content and hasattr(stream, "seekable") and stream.seekable() and stream.tell():
        # The stream is at its end, because it has just been written or read.
        stream.seek(0)
        return stream.read()
    return content


def detect_encoding(data: bytes) -> str:
    """Return the first of `_ENCODINGS` in which `data` is valid; UTF-8 if there is none."""
    # The library scores text as prose, and so can rank cp1252 above valid UTF-8, or reject both,
    # for a short table with symbols such as "≤". Its threshold and ranking are therefore unused.
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    return min((match.encoding for match in matches), key=_ENCODINGS.index, default="utf_8")


def decode_text(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decode the file `name`, without byte order marks. `encoding` is detected by default."""
    encoding = encoding or detect_encoding(data)
    try:
        return data.decode(encoding).replace("\ufeff", "")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DesignError(
            code="undecodable-text",
            message=f"{name}: line {line} is not valid in the encoding {encoding!r}.",
            remedies=[
                ManualStep("save it as UTF-8"),
                SetReadOption("encoding", description="specify its encoding"),
            ],
            fields={"line": line},
        ) from None
    except LookupError, ValueError:
        raise DesignError(
            code="invalid-option",
            message=f"{name}: the encoding {encoding!r} is unknown. Common ones are utf-8 and "
            "cp1252.",
            remedies=[SetReadOption("encoding", None, description="detect the encoding")],
            fields={"option": "encoding"},
        ) from None
