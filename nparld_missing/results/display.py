"""The base classes of results: their display in a terminal or a notebook, and their report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from ..inference.calls import format_call
from ..inference.fit import Fit
lazy from ..inference.paired import PairedFit
lazy from ..reporting.document import Document
lazy from ..reporting.output_files import check_not_input, parse_output_path
lazy from ..reporting.provenance import Provenance
lazy from ..reporting.reports import build_reproduction_section
lazy from ..reporting.writers.report import Destination, ReportFormat, ReportTarget
lazy from ..reporting.writers.summary import Summary

COMPARISON_OPTIONS = ("reference", "better", "at")


@dataclass(frozen=True, eq=False)
class RunRecord:
    """What `Analysis.run` leaves with its result, for the report.

    Attributes
    ----------
    report_options : dict
        The defaults of the keywords of `report`: the follow-ups, and the analysis's other choices.
    input_paths : list of Path
        The data file and the analysis file, which no report may replace.
    """

    provenance: Provenance
    report_options: Mapping[str, Any]
    input_paths: Sequence[Path]


class Displayable:
    """Shows its summary as text in a terminal, and as HTML in a notebook."""

    def _build_summary(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return Summary(self._build_summary()).as_text()

    def _repr_html_(self) -> str:
        return Summary(self._build_summary()).as_html()


class Reportable(Displayable):
    _fit: Fit | PairedFit
    _record: RunRecord | None = None

    def _render_report(self, filters: Sequence[str], title: str | None, **options: Any) -> Document:
        raise NotImplementedError

    def _build_report(self, **options: Any) -> Document:
        """Return the report. The run's record supplies each option that is None, and the ending."""
        record = self._record
        specified = {name: value for name, value in options.items() if value is not None}
        options = {**(record.report_options if record else {}), **specified}
        title = options.pop("title", None)
        filters = [effect.description for effect in record.provenance.filters] if record else []
        document = self._render_report(filters, None if title is None else str(title), **options)
        fit = self._fit
        changes = {name: specified[name] for name in COMPARISON_OPTIONS if name in specified}
        call, ending = fit.call, []
        if record is not None:
            call = record.provenance.format_call(changes)
            ending = record.provenance.to_blocks(list(changes))
        elif changes:
            call = format_call(replace(fit.spec, **changes), fit.settings, fit.design.formula.text)
        reproduction = build_reproduction_section(call, fit.settings.seed, filters)
        return replace(document, blocks=[*document.blocks, *reproduction, *ending])

    def _save_report(
        self, path: Destination, format: ReportFormat | None, overwrite: bool, **options: Any
    ) -> Path | None:
        # The path is checked first, so that an error in it costs no computation.
        if self._record is not None and isinstance(path, str | PathLike):
            check_not_input(parse_output_path(path), self._record.input_paths)
        target = ReportTarget.from_destination(path, format, overwrite=overwrite)
        return target.save(self._build_report(**options))
