"""Render a document as LaTeX, for pdfLaTeX, XeLaTeX and LuaLaTeX."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..document import (
    Block,
    BulletList,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    Verbatim,
    WarningBox,
)
from .page_layout import (
    MAX_UNBROKEN_ROWS,
    PAGE_WIDTH,
    compute_column_widths,
    find_label_wrap_width,
    fit_table,
    measure_proportional_text,
)
from .text import escape_control_characters

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_GREEK_NAMES = dict(zip("αβγδεζηθικλμνξοπρςστυφχψω", _GREEK.split(), strict=True))
_ESCAPES = {
    **{letter: f"$\\{name}$" for letter, name in _GREEK_NAMES.items()},
    # LaTeX names only the Greek letters that look like no Latin one.
    **{letter: f"$\\{_GREEK_NAMES[letter.lower()].title()}$" for letter in "ΓΔΘΛΞΠΣΦΨΩ"},
    "\N{GREEK SMALL LETTER OMICRON}": "o",
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    # Braces keep these from being read as options of a command before them.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "−": "$-$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
}

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage{iftex}
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \usepackage{lmodern}
%s\else
  \usepackage{fontspec}
\fi
\usepackage[margin=2cm]{geometry}
\usepackage{array,booktabs,graphicx,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6em}
\setlength{\tabcolsep}{4pt}
\setlength{\LTleft}{0pt}
\setlength{\LTpre}{0pt}
\setlength{\LTpost}{0pt}
\raggedbottom
\sloppy
\begin{document}
"""
_LINE_WIDTH_INCHES = 6.7
_SECTION_COMMANDS = ("section", "subsection", "subsubsection", "paragraph")
_CYRILLIC = range(0x400, 0x500)


def escape_latex(text: str) -> str:
    """Return LaTeX that typesets as exactly `text`."""
    composed = unicodedata.normalize("NFC", escape_control_characters(text))
    escaped = "".join(_ESCAPES.get(character, character) for character in composed)
    # An empty group prevents the ligatures of "--" and ",,".
    return re.sub(r"([-,])(?=\1)", r"\1{}", escaped)


def render_latex(document: Document) -> str:
    """Return a fragment for the user's own file, which must load booktabs. It has no pictures."""
    return _Renderer(is_standalone=False, figure_names=iter(())).render_body(document)


def render_latex_file(document: Document, figure_names: Iterable[str]) -> str:
    """Return a complete file, which includes one of `figure_names` for each picture."""
    body = _Renderer(is_standalone=True, figure_names=iter(figure_names)).render_body(document)
    characters = sorted({character for character in body if not character.isascii()})
    return _PREAMBLE % "".join(map(_declare_character, characters)) + body + "\n\\end{document}\n"


def _declare_character(character: str) -> str:
    """Make pdfLaTeX print the code point of a character that it lacks, instead of failing."""
    code_point = ord(character)
    declaration = rf"\DeclareUnicodeCharacter{{{code_point:04X}}}{{[U+{code_point:04X}]}}"
    if code_point in _CYRILLIC:
        # LaTeX defines the Cyrillic letters, but the T1 fonts do not contain them.
        return f"  {declaration}\n"
    return rf"  \ifcsname u8:\detokenize{{{character}}}\endcsname\else{declaration}\fi" + "\n"


@dataclass(frozen=True)
class _Renderer:
    """Renders blocks. Only a standalone file may use the packages array and longtable."""

    is_standalone: bool
    figure_names: Iterator[str]

    def render_body(self, document: Document) -> str:
        title = self._render_heading(document.title, depth=0)
        return "\n\n".join([title, *map(self._render_block, document.blocks)]) + "\n"

    def _render_block(self, block: Block) -> str:
        match block:
            case Heading(text, is_minor):
                return self._render_heading(text, depth=2 if is_minor else 1)
            case Paragraph(text):
                return escape_latex(text)
            case BulletList(items):
                return _enclose("itemize", [rf"\item {escape_latex(item)}" for item in items])
            case WarningBox(items, title):
                # Rules, unlike a frame, let a long list break across pages.
                rule = r"\noindent\rule{\linewidth}{1.5pt}"
                heading = rf"\noindent\textbf{{{escape_latex(title)}}}"
                paragraphs = "\n\n".join(map(escape_latex, items))
                return "\\par\\nopagebreak\n".join([rule, heading, paragraphs, rule])
            case Verbatim():
                # The text could close a verbatim environment, and have its rest run as commands.
                lines = (r"\mbox{}" + escape_latex(s).replace(" ", "\\ ") for s in block.lines)
                return _enclose("flushleft", ["\\\\\n".join(lines)], r"\small\ttfamily")
            case Table():
                return "\n\n".join(map(self._render_table, fit_table(block, _measure_worst_case)))
            case Picture():
                width = rf"{min(block.width / _LINE_WIDTH_INCHES, 1):.2f}\linewidth"
                size = rf"width={width},height=0.8\textheight,keepaspectratio"
                image = rf"\includegraphics[{size}]{{{next(self.figure_names)}}}"
                return _prevent_page_break(rf"{image}\par\small {_render_caption(block)}")

    def _render_heading(self, text: str, depth: int) -> str:
        # A fragment is placed inside a section of the user's file.
        command = _SECTION_COMMANDS[depth if self.is_standalone else depth + 1]
        return rf"\{command}*{{{escape_latex(text)}}}"

    def _render_table(self, table: Table) -> str:
        is_long = self.is_standalone and len(table.rows) > MAX_UNBROKEN_ROWS
        label_widths, value_widths = compute_column_widths(table, _measure_worst_case)
        rows = [r"\toprule"]
        if table.header:
            headings = [escape_latex(column.heading) for column in table.label_columns]
            headings += map(
                _wrap_heading, table.header[table.label_count :], value_widths, strict=True
            )
            rows += [" & ".join(headings) + r" \\", r"\midrule\endhead" if is_long else r"\midrule"]
        for row in table.rows:
            labels, values = row[: table.label_count], row[table.label_count :]
            rows.append(
                " & ".join([*map(escape_latex, labels), *map(_stack_lines, values)]) + r" \\"
            )
        column_types = self._choose_column_types(label_widths, value_widths)
        environment = "longtable" if is_long else "tabular"
        text = _enclose(environment, [*rows, r"\bottomrule"], f"{{{column_types}}}")
        if table.caption:
            text = f"{_render_caption(table)}\\par\\nopagebreak\\smallskip\n{text}"
        if table.note:
            text += f"\n\\par\\smallskip\\footnotesize {escape_latex(table.note)}\\par"
        text = rf"{{\small {text}}}"
        return _prevent_page_break(text) if self.is_standalone and not is_long else text

    def _choose_column_types(self, label_widths: list[int], value_widths: list[int]) -> str:
        wrap_width = find_label_wrap_width(label_widths, value_widths)
        wrapped_type = rf"p{{{(wrap_width - 3) / PAGE_WIDTH:.3f}\linewidth}}"
        if self.is_standalone:
            wrapped_type = r">{\raggedright\arraybackslash}" + wrapped_type
        label_types = ("l" if width <= wrap_width else wrapped_type for width in label_widths)
        return "".join(label_types) + "r" * len(value_widths)


def _stack_lines(text: str) -> str:
    lines = list(map(escape_latex, text.split("\n")))
    return lines[0] if len(lines) == 1 else rf"\shortstack[r]{{{r'\\{}'.join(lines)}}}"


def _enclose(environment: str, lines: list[str], arguments: str = "") -> str:
    return "\n".join([rf"\begin{{{environment}}}{arguments}", *lines, rf"\end{{{environment}}}"])


def _prevent_page_break(text: str) -> str:
    return rf"\medskip\noindent\begin{{minipage}}{{\linewidth}}{text}\end{{minipage}}\medskip"


def _render_caption(block: Table | Picture) -> str:
    caption = escape_latex(block.caption)
    return rf"\textbf{{{block.label}.}} {caption}" if block.label else caption


def _measure_worst_case(text: str) -> int:
    """Return the width if pdfLaTeX prints every letter beyond Greek as "[U+0416]"."""
    letter_count = sum(ord(letter) >= _CYRILLIC.start for letter in filter(str.isalpha, text))
    return measure_proportional_text(text) + len("[U+0416]") * letter_count


def _wrap_heading(heading: str, width: int) -> str:
    lines = textwrap.wrap(heading, width - 1, break_long_words=False, break_on_hyphens=False)
    if len(lines) < 2:
        return escape_latex(heading)
    return r"\begin{tabular}[b]{@{}r@{}}" + r"\\".join(map(escape_latex, lines)) + r"\end{tabular}"
