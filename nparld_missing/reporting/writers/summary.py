"""The objects that `summary()` and `conclusion()` return."""

from ..document import Document, Paragraph
from .html import render_html
from .latex import render_latex
from .text import render_text


class ProseText(str):
    """A string that a notebook displays as a paragraph."""

    def _repr_html_(self) -> str:
        return render_html(Document("", [Paragraph(self)]))


class Summary:
    """A formatted result. It prints as text, and displays as HTML in a notebook.

    Examples
    --------
    >>> from nparld_missing import load_example, rank_rm
    >>> fit = rank_rm("score ~ group * time | subject", load_example(), rng=1)
    >>> "group:time" in fit.summary().as_text()
    True
    """

    def __init__(self, document: Document) -> None:
        self._document = document

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return render_text(self._document)

    def as_html(self) -> str:
        """Return the summary as a fragment of HTML."""
        return render_html(self._document)

    def as_latex(self) -> str:
        """Return the summary as a fragment of LaTeX, which requires the package booktabs."""
        return render_latex(self._document)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
