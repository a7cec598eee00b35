"""Write output files atomically, and never over a file that holds someone's work.

An existing file is replaced only if it is writable and `OutputFile.is_replaceable` accepts its
content, or if the user passes `overwrite=True`. Pipes and devices hold no content to lose.
"""

import hashlib
import os
import re
import secrets
import shutil
import stat
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..diagnostics import DesignError, ManualStep, NparldError, SetOption
from ..options import validate_option

_MAX_SYMLINK_DEPTH = 40
_MAX_READ_BYTES = 200_000_000
_SIGNATURE_COMMENTS = frozendict(html="<!-- {} -->", md="<!-- {} -->", tex="% {}")
"""The comment syntax of each text format. Word and Excel files are ZIP archives."""
_DOCUMENT_SUFFIXES = frozenset(
    {".md", ".markdown", ".qmd", ".rmd", ".rst", ".tex", ".txt", ".html", ".ipynb"}
)
"""Files that may link to the figures of a report."""


class WriteError(NparldError, OSError):
    """The operating system could not write an output file."""


@dataclass(frozen=True)
class OutputFile:
    """An output path and its replacement rule. Call `check` before any long computation."""

    path: Path
    is_replaceable: Callable[[bytes], bool]
    """Whether an existing file with this content may be replaced without `overwrite`."""
    description: str
    """What `is_replaceable` accepts, as a noun phrase for the error message."""
    overwrite: bool = False

    def check(self) -> None:
        """Raise unless the file can be written without loss."""
        validate_option("overwrite", self.overwrite, bool)
        with _translate_write_errors(self.path):
            if is_stream(self.path):
                return
            if not os.access(self.path.resolve().parent, os.W_OK):
                raise PermissionError("Its directory is not writable")
            if self.overwrite or not self.path.exists():
                return
            if _is_read_only(self.path):
                raise self._create_conflict_error("is read-only", "output-read-only")
            if not self.is_replaceable(read_existing_file(self.path)):
                reason = f"exists and is not {self.description}"
                raise self._create_conflict_error(reason, "output-exists")

    def write(self, content: bytes) -> None:
        """Check again, since the file may have changed during the analysis, and write."""
        self.check()
        with _translate_write_errors(self.path):
            if is_stream(self.path):
                _write_stream(self.path, content)
            else:
                _write_atomically(self.path.resolve(), content)

    def write_with_figures(
        self, pngs: Sequence[bytes], render: Callable[[list[str]], bytes]
    ) -> None:
        """Write `pngs` beside the file, then `render(figure_names)`, then delete old figures.

        A figure's name contains its checksum. No figure therefore replaces another file, and the
        previous report stays complete until the new one has been written.
        """
        previous_figures = _find_unedited_figures(self.path)
        figures, created_figures = [], []
        try:
            for png in pngs:
                figure = _choose_figure_path(self.path, png)
                figures.append(figure)
                if not figure.exists():
                    with _translate_write_errors(self.path):
                        _write_atomically(figure, png)
                    created_figures.append(figure)
            self.write(render([figure.name for figure in figures]))
        except BaseException:
            _delete_files(created_figures)
            raise
        _delete_files(_exclude_linked_figures(previous_figures.difference(figures), self.path))

    def _create_conflict_error(self, reason: str, code: str) -> DesignError:
        return DesignError(
            code=code,
            message=f"The file {str(self.path)!r} {reason}, so it was not replaced.",
            remedies=[
                ManualStep("choose another file name"),
                SetOption(
                    "overwrite",
                    True,
                    condition="you do not need its content",
                    description="replace it",
                ),
            ],
            fields={"path": str(self.path)},
        )


def parse_output_path(path: object) -> Path:
    """Return `path` with `~` expanded. Raise unless it names a file in an existing directory."""
    if not isinstance(path, str | os.PathLike):
        raise DesignError(
            code="invalid-option",
            message=f"path must be a str or an os.PathLike; got {type(path).__name__}.",
            fields={"option": "path"},
        )
    output_path = Path(os.path.expanduser(path))
    if output_path.is_dir():
        raise DesignError(
            code="path-is-directory",
            message=f"{str(output_path)!r} is a directory.",
            remedies=[ManualStep("give the name of a file")],
            fields={"path": str(output_path)},
        )
    if not output_path.parent.is_dir():
        raise DesignError(
            code="directory-not-found",
            message=f"{str(output_path)!r} cannot be written: its directory does not exist.",
            remedies=[ManualStep(f"create the directory {str(output_path.parent)!r}")],
            fields={"path": str(output_path)},
        )
    return output_path


def check_not_input(output_path: Path, input_paths: Iterable[Path]) -> None:
    """Raise if the output is one of the analysis's inputs. `overwrite` does not lift this."""
    if not output_path.is_file():
        return
    if any(path.is_file() and output_path.samefile(path) for path in input_paths):
        raise DesignError(
            code="output-is-input",
            message=f"{str(output_path)!r} is an input of this analysis, so it was not replaced.",
            remedies=[ManualStep("choose another file name")],
            fields={"path": str(output_path)},
        )


def is_stream(path: Path) -> bool:
    """Return whether `path` is a pipe, a device or an open descriptor."""
    return _find_descriptor(path) is not None or (path.exists() and not path.is_file())


def read_existing_file(path: Path) -> bytes:
    """Return the content, or b"" if `path` is not a readable file of an output's size."""
    with suppress(OSError):
        if path.is_file() and path.stat().st_size <= _MAX_READ_BYTES:
            return path.read_bytes()
    return b""


def normalize_newlines(content: bytes) -> bytes:
    """Convert CRLF to LF. Git and text-mode files change line endings, which is not an edit."""
    return content.replace(b"\r\n", b"\n")


def sign_report(content: bytes, report_format: str) -> bytes:
    """Append a comment with the format and the checksum, which any later edit invalidates."""
    # A ZIP archive ends with the length of its comment, which the signature replaces.
    body = content if report_format in _SIGNATURE_COMMENTS else content.removesuffix(b"\0\0")
    return body + _compute_signature(body, report_format)


def has_report_signature(content: bytes, report_format: str) -> bool:
    """Return whether `content` is an unedited result of `sign_report` for this format."""
    if report_format in _SIGNATURE_COMMENTS:
        content = normalize_newlines(content)
    body = content[: -len(_compute_signature(b"", report_format))]
    return content == body + _compute_signature(body, report_format)


def _compute_signature(body: bytes, report_format: str) -> bytes:
    text = f"nparld-missing {report_format} report, sha256 {hashlib.sha256(body).hexdigest()}"
    if report_format in _SIGNATURE_COMMENTS:
        return f"\n{_SIGNATURE_COMMENTS[report_format].format(text)}\n".encode()
    return len(text).to_bytes(2, "little") + text.encode()


def _is_read_only(path: Path) -> bool:
    # For the superuser, os.access ignores the permission bits.
    write_bits = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
    return not (path.stat().st_mode & write_bits and os.access(path, os.W_OK))


@contextmanager
def _translate_write_errors(path: Path) -> Iterator[None]:
    """Name the output in the error, where the system would name the temporary file."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        is_denied = isinstance(error, PermissionError)
        close_file = ManualStep("close it there", condition="it is open in another program")
        write_error = WriteError(
            code="write-failed",
            message=f"The file {str(path)!r} cannot be written. {error.strerror or error}.",
            remedies=[ManualStep("choose another path"), *([close_file] if is_denied else [])],
            fields={"path": str(path)},
        )
        write_error.errno = error.errno
        raise write_error from error


def _write_atomically(path: Path, content: bytes) -> None:
    temporary_path = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary_path.open("xb") as file:
            # Some network file systems have no permission bits.
            with suppress(OSError):
                shutil.copymode(path, temporary_path)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary_path, path)
    finally:
        _delete_files([temporary_path])


def _write_stream(path: Path, content: bytes) -> None:
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    # Reopening a redirected stdout by its path would truncate it.
    descriptor = _find_descriptor(path)
    with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
        file.write(content)


def _find_descriptor(path: Path) -> int | None:
    """Return the file descriptor of this process that a path such as /dev/stdout refers to."""
    for _ in range(_MAX_SYMLINK_DEPTH):
        if path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _delete_files(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


def _format_figure_prefix(report_path: Path) -> str:
    return re.sub(r"[^A-Za-z0-9-]+", "-", report_path.stem)[:100] + "-figure-"


def _compute_figure_checksum(png: bytes) -> str:
    return f"{zlib.crc32(png):08x}"


def _choose_figure_path(report_path: Path, png: bytes) -> Path:
    """Return a path that is unused or already holds `png`."""
    stem = _format_figure_prefix(report_path) + _compute_figure_checksum(png)
    path, copy_number = report_path.with_name(f"{stem}.png"), 1
    while path.exists(follow_symlinks=False) and read_existing_file(path) != png:
        copy_number += 1
        path = report_path.with_name(f"{stem}-{copy_number}.png")
    return path


def _find_unedited_figures(report_path: Path) -> set[Path]:
    """Return the writable figures of the existing report whose checksums match their names."""
    pattern = rf"[({{]({_format_figure_prefix(report_path)}([0-9a-f]{{8}})(?:-\d+)?\.png)[)}}]"
    links = re.findall(pattern, read_existing_file(report_path).decode(errors="replace"))
    checksums = {report_path.with_name(name): checksum for name, checksum in links}
    return {
        path
        for path, checksum in checksums.items()
        if path.is_file(follow_symlinks=False)
        and not _is_read_only(path)
        and _compute_figure_checksum(read_existing_file(path)) == checksum
    }


def _exclude_linked_figures(figures: set[Path], report_path: Path) -> set[Path]:
    """Return the `figures` that no document in the directory, such as a backup, links to."""
    if not figures:
        return figures
    for path in report_path.parent.iterdir():
        is_report_copy = path.name.startswith(f"{report_path.stem}.")
        if is_report_copy or path.suffix.lower() in _DOCUMENT_SUFFIXES:
            content = read_existing_file(path)
            figures = {figure for figure in figures if figure.stem.encode() not in content}
    return figures
