"""The step "Plan a trial": its fields, and the search for a sample size."""

import io
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, override

lazy from matplotlib.figure import Figure

from ..api.planning import sample_size
from ..diagnostics import format_literal
from ..options import AnalysisSpec
from ..options.declaration import OptionDeclaration
from ..planning.power import ProgressObserver
from ..planning.spec import SimulationSpec, Sizes
from .form import FIELD_TEXTS, Entries, Form
from .tasks import PLOT_LOCK, ReportProgress

_SEARCH_LOCK = threading.Lock()
"""Searches share their worker processes, which a cancelled search terminates."""


def _find_declaration(keyword: str) -> OptionDeclaration | None:
    """A plan passes the keywords that it does not declare on to the analysis."""
    return SimulationSpec.find_declaration(keyword) or AnalysisSpec.find_declaration(keyword)


class PlanForm(Form):
    """The fields of a plan. `keywords` are the arguments of `sample_size` that they specify."""

    def __init__(self, entries: Entries) -> None:
        super().__init__(FIELD_TEXTS["plan"], entries)
        self.keywords: dict[str, Any] = {}
        study = self.ask_choice("study", default="parallel")
        if study == "clustered":
            self._ask_keyword("cluster_size", is_required=True)
            self._ask_keyword("icc", is_required=True)
        self._ask_keyword("win_probability", default=0.65, is_required=True)
        self._ask_keyword("better", default="higher")
        self._set_keyword("power", self._ask_percentage("power", default=80, is_required=True))
        self._set_keyword("lost", self._ask_percentage("lost", default=20))
        distribution = self.ask_choice("distribution", default="normal")
        self._set_keyword("distribution", distribution)
        has_visits = study != "crossover" and self._ask_keyword("times", is_required=True) != 1
        if distribution == "normal" and (has_visits or study == "crossover"):
            self._ask_keyword("rho", is_required=True)
        if has_visits:
            self._set_keyword("baseline", 1 if self.ask_flag("baseline", default=True) else None)
            self._ask_keyword("assume")
        self._ask_keyword("margin")
        if study == "crossover":
            self.keywords["periods"] = 2
        else:
            self._ask_deaths()
            self._ask_keyword("ratio")
        self._ask_keyword("alpha")
        self._ask_keyword("n_simulations")
        self.keywords["rng"] = self.ask_number("rng", default=1, is_required=True)

    def _ask_keyword(self, keyword: str, **keywords: Any) -> Any:
        declaration = _find_declaration(keyword)
        assert declaration is not None
        value = self.ask_declared(declaration, name=keyword, **keywords)
        self._set_keyword(keyword, value)
        return value

    def _set_keyword(self, keyword: str, value: Any) -> None:
        declaration = _find_declaration(keyword)
        if value is not None and not (declaration and value == declaration.default):
            self.keywords[keyword] = value

    def _ask_percentage(self, name: str, **keywords: Any) -> float | None:
        """Return a proportion; None for 0. An entry below 1 is probably a proportion already."""
        percentage = self.ask_number(name, **keywords)
        if percentage and percentage < 1:
            self.fields[
                name
            ].error = (
                f"Enter a percentage, such as {100 * percentage:g} for {100 * percentage:g}%, or 0."
            )
        return round(percentage / 100, 6) if percentage else None

    def _ask_deaths(self) -> None:
        control = self._ask_percentage("deaths")
        self._set_keyword("deaths", control)
        if self.fields["deaths"].value:
            treated = self._ask_percentage("deaths_treated")
            if self.fields["deaths_treated"].value and treated != control:
                self.keywords["deaths"] = [control or 0, treated or 0]


@dataclass(frozen=True)
class Plan:
    heading: str
    paragraph: str
    notes: Sequence[str]
    curve_png: bytes
    python: str


class _SearchObserver(ProgressObserver):
    def __init__(self, keywords: Mapping[str, Any], report_progress: ReportProgress) -> None:
        self._keywords, self._report_progress = keywords, report_progress
        self._status, self._completed, self._total = "Simulating trials", 0, 1

    @override
    def __call__(self, completed: int, total: int) -> None:
        self._completed, self._total = completed, total
        self._report_progress(f"{self._status}: {completed:,} so far", completed / total)

    @override
    def report_first_estimate(self, sizes: Sizes) -> None:
        estimate = _format_sizes(sizes, self._keywords)
        self._status = f"First estimate, not yet confirmed: about {estimate}. Checking it"
        self(self._completed, self._total)


def find_sample_size(keywords: Mapping[str, Any], report_progress: ReportProgress) -> Plan:
    observer = _SearchObserver(keywords, report_progress)
    with _SEARCH_LOCK:
        result = sample_size(**keywords, progress=observer, n_jobs=-1)
    png = io.BytesIO()
    with PLOT_LOCK:
        figure = Figure(figsize=(6, 3.4), layout="constrained")
        result.plot(ax=figure.add_subplot())
        figure.savefig(png, format="png", dpi=150)
    clusters = f" in {sum(result.clusters):,} clusters" if result.clusters else ""
    heading = (
        f"Recruit {result.total:,} subjects{clusters}: {_format_sizes(result.sizes, keywords)}"
    )
    arguments = "".join(
        f"    {name}={format_literal(value)},\n" for name, value in keywords.items()
    )
    call = f"plan = sample_size(\n{arguments})"
    python = f"from nparld_missing import sample_size\n\n{call}\nprint(plan)\n"
    return Plan(heading, result.paragraph, result.notes, png.getvalue(), python)


def _format_sizes(sizes: Sizes, keywords: Mapping[str, Any]) -> str:
    control, *others = [sizes] if isinstance(sizes, int) else sizes
    if set(others) <= {control}:
        return f"{control:,} in each {'sequence' if 'periods' in keywords else 'arm'}"
    return f"{control:,} controls and {others[0]:,} treated"
