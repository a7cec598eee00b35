"""Choose a report's format from its destination, and save the report there."""

import io
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, Self, cast, get_args
lazy import zipfile

from ...diagnostics import REPORT_FORMATTER, DesignError, ManualStep, SetOption, import_extra
from ...options import validate_option
from ..document import Document
from ..output_files import (
    OutputFile,
    has_report_signature,
    is_stream,
    parse_output_path,
    sign_report,
)
from .html import encode_data_url, render_html_page
from .latex import render_latex_file
from .markdown import render_markdown
lazy from .excel import render_xlsx
lazy from .word import render_docx

type Destination = str | os.PathLike[str] | IO[bytes] | IO[str]
type ReportFormat = Literal["html", "docx", "xlsx", "md", "tex"]

_FORMAT_BY_SUFFIX = frozendict(
    {".htm": "html"} | {f".{name}": name for name in get_args(ReportFormat.__value__)}
)
_BINARY_FORMAT_EXTRAS = frozendict(
    docx=("docx", "word", "A Word report"), xlsx=("xlsxwriter", "excel", "An Excel report")
)
"""The arguments of `import_extra` for each format that is not text."""
_LINKING_RENDERERS = frozendict(md=render_markdown, tex=render_latex_file)
"""The formats whose figures are separate files."""


@dataclass(frozen=True)
class ReportTarget:
    """A validated destination and format. Create it before building the report, to fail early."""

    output: OutputFile | IO[Any]
    format: ReportFormat

    @classmethod
    def from_destination(
        cls, destination: Destination, format: str | None = None, *, overwrite: bool = False
    ) -> Self:
        """Validate a path or a file object. `format` defaults to the suffix of its name."""
        file: Path | IO[Any]
        if hasattr(destination, "write"):
            file = cast(IO[Any], destination)
        else:
            file = parse_output_path(destination)
        report_format = validate_option(
            "format", _infer_format(file) if format is None else format, ReportFormat
        )
        _check_format_supported(file, report_format)
        if not isinstance(file, Path):
            return cls(file, report_format)
        output = OutputFile(
            file,
            partial(has_report_signature, report_format=report_format),
            f"an unedited .{report_format} report of this package",
            overwrite,
        )
        output.check()
        return cls(output, report_format)

    def save(self, document: Document) -> Path | None:
        """Write the report, and return its path, or None for a file object."""
        output = self.output
        if not isinstance(output, OutputFile):
            content = encode_report(document, self.format)
            output.write(content.decode() if isinstance(output, io.TextIOBase) else content)
            return None
        if self.format in _LINKING_RENDERERS and _is_regular_path(output.path):
            pngs = [picture.png for picture in document.pictures]
            output.write_with_figures(pngs, partial(encode_report, document, self.format))
        else:
            output.write(encode_report(document, self.format))
        return output.path


def encode_report(
    document: Document, format: ReportFormat, figure_names: list[str] | None = None
) -> bytes:
    """Return a signed report, whose diagnostics name no keyword and no subject id.

    Markdown and LaTeX link to `figure_names`. Without them, Markdown embeds its figures.
    """
    document = document.format_diagnostics(REPORT_FORMATTER)
    if format in _BINARY_FORMAT_EXTRAS:
        import_extra(*_BINARY_FORMAT_EXTRAS[format])
        content = render_docx(document) if format == "docx" else render_xlsx(document)
    elif format == "html":
        content = render_html_page(document).encode()
    else:
        if figure_names is None:
            figure_names = [encode_data_url(picture.png) for picture in document.pictures]
        content = _LINKING_RENDERERS[format](document, figure_names).encode()
    return sign_report(content, format)


def encode_latex_archive(document: Document) -> bytes:
    """Return a ZIP archive of "report.tex" and its figures."""
    pngs = {f"figure-{number}.png": p.png for number, p in enumerate(document.pictures, start=1)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("report.tex", encode_report(document, "tex", list(pngs)))
        for name, png in pngs.items():
            archive.writestr(name, png)
    return buffer.getvalue()


def _is_regular_path(file: Path | IO[Any]) -> bool:
    return isinstance(file, Path) and not is_stream(file)


def _infer_format(file: Path | IO[Any]) -> str:
    name = Path(str(getattr(file, "name", "")))
    if report_format := _FORMAT_BY_SUFFIX.get(name.suffix.lower()):
        return report_format
    if _is_regular_path(file):
        raise DesignError(
            code="unknown-output-format",
            message=f"The suffix of {name.name!r} is not that of a report format.",
            remedies=[
                ManualStep("end the name in .html, .docx, .xlsx, .md or .tex"),
                ManualStep("print the HTML from a browser", condition="you want a PDF"),
            ],
            fields={"path": name.name},
        )
    raise DesignError(
        code="missing-option",
        message="The format of a report cannot be inferred for a pipe or an open file.",
        remedies=[SetOption("format", "html", description="write a web page")],
        fields={"option": "format"},
    )


def _check_format_supported(file: Path | IO[Any], report_format: str) -> None:
    if report_format in _BINARY_FORMAT_EXTRAS:
        import_extra(*_BINARY_FORMAT_EXTRAS[report_format])
        if isinstance(file, io.TextIOBase):
            raise DesignError(
                code="invalid-option",
                message=f"A .{report_format} report is binary, but the file is open in text mode.",
                remedies=[ManualStep('open the file with mode "wb"')],
                fields={"option": "path"},
            )
    if report_format == "tex" and not _is_regular_path(file):
        raise DesignError(
            code="incompatible-options",
            message="A LaTeX report cannot be written to a pipe or an open file, because its "
            "figures are separate files.",
            remedies=[ManualStep("give the path of a file in a directory")],
            fields={"options": ("path", "format")},
        )
