"""The state of one browser tab, and the effect of each action on it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from ..diagnostics import DesignError, Diagnostic, DropRows, KeepRows, Remedy, prefix_errors
from ..pipeline.analysis import Analysis
from ..preprocessing.filters import Filter
from .form import UNSET, Entries, Field
from .guard import UPLOAD_LIMIT_MESSAGE
from .importing import Import, build_imported_form, split_remedy
from .plan import Plan, PlanForm, find_sample_size
from .review import Results, Review, review_form, run_analysis
from .roles import AnalysisForm, OptionPath, Override
from .steps import run_steps
from .table import Upload
from .tasks import Task, to_diagnostic

_MAX_ANALYSIS_BYTES = 1_000_000
_EXAMPLE_ANALYSIS = Analysis(
    formula="score ~ group * time | subject",
    baseline=0,
    reference="placebo",
    better="lower",
    outcome_label="pain",
    outcome_unit="points",
)


class TabState:
    """The user's inputs, and three tasks that derive the form, its review and the results.

    Any change of the inputs restarts all three, so no result can outlive its inputs.

    Attributes
    ----------
    form : AnalysisForm or None
        The latest form, which stays visible while the next one is built.
    opened : (str, Analysis) or None
        The name and the content of the analysis file that the user opened.
    action_error : Diagnostic or None
        Why the last action failed.
    rendered_fields, rendered_remedies : dict
        All that the browser was ever sent, by id. A delayed input therefore applies to the field
        that the user saw, and not to one that has replaced it.
    """

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.form_task: Task[AnalysisForm] = Task(on_change)
        self.review_task: Task[Review] = Task(on_change)
        self.results_task: Task[Results] = Task(on_change)
        self.plan_task: Task[Plan] = Task(on_change)
        self.plan_form = PlanForm({})
        self.step = "data"
        self.upload: Upload | None = None
        self.form: AnalysisForm | None = None
        self.action_error: Diagnostic | None = None
        self.rendered_fields: dict[str, Field] = {}
        self.rendered_remedies: dict[str, Remedy] = {}
        self.opened: tuple[str, Analysis] | None = None
        self._entries: Entries = {}
        self._overrides: dict[OptionPath, Override] = {}
        self._import: Import | None = None

    @property
    def runnable_review(self) -> Review | None:
        review = self.review_task.result
        return None if review is None or review.blocker else review

    def apply_action(self, action: Mapping[str, Any]) -> None:
        """Apply an action from the browser. An exception is shown, and leaves the tab usable."""
        self.action_error = None
        try:
            self._dispatch_action(action)
        except Exception as error:
            self.action_error = to_diagnostic(error)
        self._on_change()

    def show_error(self, error: Diagnostic) -> None:
        self.action_error = error
        self._on_change()

    def close(self) -> None:
        """Cancel all tasks, and release the data."""
        self.upload = self.form = None
        self.rendered_fields, self.rendered_remedies = {}, {}
        self._clear_entries()
        self._rebuild_form()
        self.plan_task.cancel()

    def _dispatch_action(self, action: Mapping[str, Any]) -> None:
        match action:
            case {"type": "navigate", "value": str(step)}:
                self.step = step
                self._start_results()
            case {"type": "input", "field": str(field_id), "value": str(text)}:
                field = self.rendered_fields[field_id]
                self._set_entry(field, text, action.get("checked") is True)
            case {"type": "data", "name": str(name), "content": bytes(content)}:
                self._set_upload(Upload(name, content))
            case {"type": "example"}:
                self._set_upload(Upload("The example"))
            case {"type": "analysis", "name": str(name), "content": bytes(content)}:
                self._open_analysis(name, content)
            case {"type": "reset"}:
                self._clear_entries()
                self._rebuild_form()
            case {"type": "add-filter"}:
                self._add_filter()
            case {"type": "remove-override", "value": str(name)}:
                self._overrides = {p: item for p, item in self._overrides.items() if p[0] != name}
                self._rebuild_form()
            case {"type": "remedy", "value": str(remedy_id)}:
                self._apply_remedy(self.rendered_remedies[remedy_id])
            case {"type": "start-plan"} if not self.plan_form.pending_fields:
                keywords = self.plan_form.keywords
                self.plan_task.start(
                    "Simulating trials", lambda report: find_sample_size(keywords, report)
                )
            case {"type": "stop-plan"}:
                self.plan_task.cancel()
            case {"type": "upload-too-large"}:
                raise DesignError(
                    code="limit-exceeded",
                    message=UPLOAD_LIMIT_MESSAGE,
                    fields={"limit": "upload-size"},
                )
            case {"type": "upload-failed", "value": str(name)}:
                raise DesignError(
                    code="upload-failed",
                    message=f"The upload of {name} failed. Check that the file is readable, and "
                    "choose it again.",
                )

    def _clear_entries(self) -> None:
        self.opened, self._entries, self._overrides, self._import = None, {}, {}, None

    def _set_entry(self, field: Field, text: str, is_checked: bool) -> None:
        is_plan = field.section.startswith("plan")
        entries = self.plan_form.entries if is_plan else self._entries
        entry = field.parse_input(text, is_checked, entries.get(field.key, UNSET))
        if entry is UNSET:
            return
        entries[field.key] = entry
        if is_plan:
            self.plan_form = PlanForm(entries)
            self.plan_task.cancel()
            return
        if self._import is not None:
            edited_names = self._import.edited_names | {field.name}
            self._import = replace(self._import, edited_names=edited_names)
        self._rebuild_form()

    def _set_upload(self, upload: Upload) -> None:
        is_example = upload.content is None
        was_example = self.upload is not None and self.upload.content is None
        has_roles = self.form is not None and self.form.roles is not None
        opened, self.upload, self.form = self.opened, upload, None
        if opened is not None and (is_example or was_example or not has_roles):
            self._start_import(*opened)
            return
        if is_example or was_example:
            self._clear_entries()
            self._import = Import(_EXAMPLE_ANALYSIS) if is_example else None
        self._rebuild_form()

    def _open_analysis(self, name: str, content: bytes) -> None:
        if len(content) > _MAX_ANALYSIS_BYTES:
            raise DesignError(
                code="limit-exceeded",
                message=f"{name} is too large to be a saved analysis.",
                fields={"limit": "analysis-file-size"},
            )
        with prefix_errors(f"{name}: "):
            analysis = Analysis.from_toml(content)
        if self.upload is not None and self.upload.content is None and analysis.file is not None:
            self.upload = None
        self.form = None
        self._start_import(name, analysis)

    def _start_import(self, name: str, analysis: Analysis) -> None:
        self._clear_entries()
        self.opened, self._import = (name, analysis), Import(analysis)
        self._rebuild_form()

    def _apply_remedy(self, remedy: Remedy) -> None:
        # While the form is being rebuilt, the remedy is for an analysis that is out of date.
        if (form := self.form_task.result) is None:
            return
        remedy, asked_names = split_remedy(remedy)
        if self._import is not None:
            self._import = replace(self._import, analysis=self._import.analysis.with_remedy(remedy))
        else:
            analysis = form.to_analysis()
            previous = None if form.is_as_written else analysis
            self._import = Import(analysis.with_remedy(remedy), previous, asked_names)
        self._rebuild_form()

    def _add_filter(self) -> None:
        entries = self._entries
        column = entries.get(("filter_column", ()), "")
        mode, values, bound = (
            entries.get((f"filter_{name}", column)) for name in ("mode", "values", "bound")
        )
        lists_values = mode in ("keep", "drop")
        if lists_values and values:
            added = Filter.from_remedy((KeepRows if mode == "keep" else DropRows)(column, values))
        elif mode and not lists_values and bound:
            added = Filter(column, mode, (bound,))
        else:
            return
        current = Analysis(where=entries.get(("where", ())) or None)
        entries["where", ()] = current.with_changes({"where": str(added)}).where
        self._entries = {key: v for key, v in entries.items() if not key[0].startswith("filter_")}
        self._rebuild_form()

    def _rebuild_form(self) -> None:
        for task in (self.form_task, self.review_task, self.results_task):
            task.cancel()
        upload, source = self.upload, self._import
        entries, overrides = dict(self._entries), dict(self._overrides)
        if upload is None:
            return

        def build_form(_: object) -> AnalysisForm:
            if source is not None:
                return build_imported_form(upload, entries, overrides, source)
            return run_steps(AnalysisForm(upload, entries, overrides))

        self.form_task.start("Reading the table", build_form, self._accept_form)

    def _accept_form(self, form: AnalysisForm) -> None:
        self.form = form
        if self._import is not None and form.has_table:
            self._entries, self._overrides = dict(form.entries), dict(form.overrides)
            self._import = None
        if form.is_complete:
            self.review_task.start(
                "Checking the question against the data",
                lambda _: review_form(form),
                lambda _: self._start_results(),
            )

    def _start_results(self) -> None:
        review, task = self.runnable_review, self.results_task
        if self.step == "results" and review is not None and not (task.status or task.result):
            task.start("Analysing the data", lambda report: run_analysis(review, report))
