"""The first steps of the form: how the file is read, which rows count, and each column's role."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..design import parse_formula, quote_name
from ..diagnostics import (
    DesignError,
    Diagnostic,
    NparldError,
    SetOption,
    format_count,
    format_level,
)
from ..inference.models import create_builder
from ..options.syntax import join_list, split_list
from ..pipeline.analysis import Analysis
from ..pipeline.preparation import ROW_NUMBER
from ..preprocessing.filters import Filter
from ..preprocessing.keywords import find_control
from ..preprocessing.numbers import parse_number
from ..preprocessing.sequences import match_treatment_columns, parse_sequence
from ..preprocessing.visit_windows import VISIT_COLUMN, assign_visits
from .form import FIELD_TEXTS, UNSET, Entries, Form, label_levels
from .table import (
    MAX_LEVELS,
    ColumnFamily,
    Table,
    Upload,
    build_factor,
    find_column_family,
    list_levels,
)

type OptionPath = tuple[str, str | None]
"""An option's name, and for `order` also the factor, since each factor's order is set apart."""

MAX_SWITCHING_PROPORTION = 0.25
"""A column that varies within more of the subjects is a within-subject factor."""
ASSIGNED_VISITS = ("assigned",)
"""The choice of a visit column that visit windows create. No column has a tuple as its name."""
_MAX_INCONSISTENT_PROPORTION = 0.1
_MAX_FILTER_VALUES = 1000
MAX_FACTOR_LEVELS = 12
_MAX_SEARCHED_COLUMNS = 30
_MIN_LONG_ROWS_PER_SUBJECT = 1.5


class Override(NamedTuple):
    """An imported value that no field produces. It holds while the fields produce `replaced`."""

    value: Any
    replaced: Any


def flatten_options(analysis: Analysis) -> dict[OptionPath, Any]:
    options = analysis.get_specified()
    orders = {("order", name): levels for name, levels in options.pop("order", {}).items()}
    return {(name, None): value for name, value in options.items()} | orders


@dataclass(frozen=True)
class Roles:
    """The columns of the formula.

    Attributes
    ----------
    ids : tuple of str
        Empty if each row is a subject.
    outcome_columns : tuple of str
        Several in a wide table, where `outcome` and `visit` name the columns after reshaping.
    """

    study: str
    ids: tuple[str, ...]
    arms: str | None
    control: Any
    inner: str | None
    factors: tuple[str, ...]
    outcome: str
    outcome_columns: tuple[str, ...]
    visit: str | None
    family: ColumnFamily | None

    @property
    def is_wide(self) -> bool:
        return len(self.outcome_columns) > 1

    @property
    def has_groups(self) -> bool:
        """Whether different subjects are compared."""
        return self.arms is not None and self.study != "crossover"

    def to_formula(self) -> str:
        terms = [quote_name(name) for name in (self.arms, *self.factors, self.visit) if name]
        if self.inner is not None:
            nesting = f"{terms[0]} / {quote_name(self.inner)}"
            terms[0] = f"({nesting})" if len(terms) > 1 else nesting
        subject = ":".join(map(quote_name, self.ids or [ROW_NUMBER]))
        return f"{quote_name(self.outcome)} ~ {' * '.join(terms)} | {subject}"


class AnalysisForm(Form):
    """A form whose steps each add options to an `Analysis`.

    Attributes
    ----------
    options : dict
        What the fields have produced so far.
    whole_table, table : Table
        Before and after the filters. They are set only if `has_table`.
    roles : Roles or None
        None until every column of the formula is chosen, and if the form `is_as_written`.
    error : Diagnostic or None
        Why the file cannot be read.
    """

    whole_table: Table
    table: Table

    def __init__(
        self,
        upload: Upload,
        entries: Entries,
        overrides: Mapping[OptionPath, Override],
        presets: Mapping[str, Any] = frozendict(),
    ) -> None:
        super().__init__(FIELD_TEXTS["analysis"], entries, presets)
        self.upload, self.overrides = upload, dict(overrides)
        self.options: dict[str, Any] = {}
        self.roles: Roles | None = None
        self.error: Diagnostic | None = None
        self.file_diagnostics: Sequence[Diagnostic] = ()
        self.has_table = False
        self.used_columns: set[str] = set()

    @property
    def is_as_written(self) -> bool:
        """Whether an imported formula is in effect that the fields cannot express."""
        override = self.overrides.get(("formula", None))
        return override is not None and override.replaced is None

    @property
    def is_complete(self) -> bool:
        has_formula = self.roles is not None or self.is_as_written
        return self.has_table and has_formula and not self.pending_fields

    def flatten_own_options(self) -> dict[OptionPath, Any]:
        return flatten_options(Analysis(**self.options))

    def get_active_overrides(self) -> dict[OptionPath, Any]:
        own = self.flatten_own_options()
        overrides = self.overrides.items()
        return {path: value for path, (value, replaced) in overrides if own.get(path) == replaced}

    def to_analysis(self) -> Analysis:
        values = self.flatten_own_options() | self.get_active_overrides()
        order = {factor: v for (_, factor), v in values.items() if factor and v is not None}
        options = {name: value for (name, factor), value in values.items() if factor is None}
        return Analysis(**options, order=order or None)

    def set_order(self, name: str, levels: Sequence[Any]) -> None:
        self.options.setdefault("order", {})[name] = levels

    def ask_option(self, name: str, **keywords: Any) -> Any:
        """Ask for an option by its declaration, and set it unless it has its default."""
        declaration = Analysis.get_declarations()[name]
        value = self.ask_declared(declaration, **keywords)
        self.options[name] = None if value == declaration.default else value
        return value

    def ask_column(self, name: str, is_suitable: Callable[[str], bool], **keywords: Any) -> Any:
        """Ask for a column that has no role yet. `none_label` makes None a choice."""
        choices = self.list_column_choices(is_suitable, [self.get_entry(name)])
        if none_label := keywords.pop("none_label", ""):
            choices = {None: none_label} | choices
        choices |= keywords.pop("other_choices", {})
        if (column := self.ask_choice(name, choices, **keywords)) is not None:
            self.used_columns.add(column)
        return column

    def ask_columns(
        self, name: str, is_suitable: Callable[[str], bool], **keywords: Any
    ) -> tuple[str, ...]:
        choices = self.list_column_choices(is_suitable, self.get_entry(name, default=()))
        return self.ask_subset(name, choices, **keywords)

    def list_column_choices(
        self, is_suitable: Callable[[str], bool], entered: Sequence[Any] = ()
    ) -> dict[Any, str]:
        """An `entered` column stays a choice, so that no filter can remove it from the analysis."""
        unused = (name for name in self.table.names if name not in self.used_columns)
        return self.table.label_columns(n for n in unused if n in entered or is_suitable(n))

    def make_unique_name(self, name: str) -> str:
        """Return a name for a column that reshaping creates."""
        return self.make_unique_name(f"the {name}") if name in self.table.columns else name

    def has_values(self, name: str) -> bool:
        return self.table.count_values(name) > 0

    def is_factor(self, name: str) -> bool:
        return 1 < self.table.count_values(name) <= MAX_LEVELS

    def is_varying(self, name: str) -> bool:
        return self.table.count_values(name) > 1

    def is_subject_level(self, name: str, ids: Sequence[str]) -> bool:
        # While an id may stand for several subjects, any column can seem to vary within it.
        # Visit windows leave one row for each id and visit, and so no such ambiguity.
        has_duplicates = "id_scope" in self.fields and "assign_visits" not in self.fields
        are_ids_ambiguous = has_duplicates and len(ids) == 1
        proportion = 0 if are_ids_ambiguous else self.table.compute_varying_proportion(name, ids)
        return self.is_varying(name) and proportion < _MAX_INCONSISTENT_PROPORTION


def ask_file_options(form: AnalysisForm) -> None:
    """Ask how to read the file, and read it."""
    try:
        _ask_reader_options(form)
        codes = form.get_entry("na", form.upload.name, ())
        form.options["na"] = [c if column is None else {column: [c]} for column, c in codes] or None
        if not form.pending_fields:
            analysis = form.to_analysis()
            form.file_diagnostics = form.upload.load_source(analysis).diagnostics
            whole = analysis.with_changes({"where": None})
            form.whole_table = form.table = form.upload.load_table(whole)
            form.has_table = True
    except NparldError as error:
        form.error = error.diagnostic
    _ask_missing_codes(form)


def _ask_reader_options(form: AnalysisForm) -> None:
    upload, options = form.upload, form.options
    file_name, file_format = upload.name, upload.format
    if len(upload.sheets) > 1:
        options["sheet"] = form.get_entry("sheet", file_name, None)
        # An imported sheet may be hidden, or be given by its index.
        sheets = [*upload.sheets, *([] if options["sheet"] is None else [options["sheet"]])]
        form.ask_choice("sheet", label_levels(sheets), depends_on=file_name)
        form.fields["sheet"].is_missing = options["sheet"] is None
    names = ["sep"] if file_format == "text" else []
    names += ["decimal"] if file_format in ("text", "workbook") else []
    names += ["encoding"] if file_format not in ("", "workbook", "parquet") else []
    for name in names:
        options[name] = form.ask_choice(name, default=None, depends_on=file_name)
    if file_format in ("text", "workbook"):
        row_count = form.ask_option("skiprows", depends_on=file_name)
        if form.ask_flag("all_rows", depends_on=file_name):
            # Unlike their number, a list of rows turns off the detection of units and means.
            options |= {"skiprows": list(range(row_count or 0)), "header": [0]}
    if file_format in ("sav", "por", "dta"):
        has_labels = form.ask_flag("labels", default=True, depends_on=file_name)
        options["labels"] = None if has_labels else False


def _ask_missing_codes(form: AnalysisForm) -> None:
    """Each choice is a column, or None for all columns, and a value."""
    codes = list(form.get_entry("na", form.upload.name, ()))
    if form.has_table:
        table = form.table
        codes += [(name, code) for name, found in table.suspected_codes.items() for code in found]
        typed = form.ask_text("other_codes", depends_on=form.upload.name) or ""
        texts = {text.strip() for text in re.split(r";|,(?!\d)", typed)} - {""}
        values = (texts | set(map(parse_number, texts))) - {None}
        for name in table.names if values else ():
            codes += [(name, v) for v in table.count_rows_by_value(name) if v in values]
    choices = {
        (
            name,
            code,
        ): f"{format_level(code)} in {f'“{name}”' if name else 'any column'} means missing"
        for name, code in sorted(codes, key=ascii)
    }
    form.ask_subset("na", choices, depends_on=form.upload.name)


def ask_filters(form: AnalysisForm) -> None:
    """List the filters, apply them, and ask for a further one."""
    where = form.get_entry("where", default=())
    form.options["where"], diagnostics = where or None, []
    try:
        form.table = form.upload.load_table(form.to_analysis())
    except NparldError as error:
        diagnostics.append(error.diagnostic)
    table, labels = form.table, {}
    effects = {effect.text: effect for effect in table.filter_effects}
    for text in where:
        row_filter = Filter.from_text(text)
        labels[text] = row_filter.describe()
        if effect := effects.get(str(row_filter)):
            labels[text] += f": removes {format_count(effect.removed_row_count, 'row')}"
            if form.options.get("subject"):
                labels[text] += f" and {format_count(effect.removed_subject_count, 'subject')}"
    form.ask_subset("where", labels, diagnostics=diagnostics)

    choices = {None: "No further filter"} | table.label_columns(table.names)
    if (column := form.ask_choice("filter_column", choices, default=None)) is None:
        return
    # The analysis waits, or else the user could assume that this filter is in effect.
    form.fields["filter_column"].error = "Add this filter, or choose “No further filter”."
    modes = form.get_choices("filter_mode")
    if table.count_values(column) > _MAX_FILTER_VALUES:
        del modes["keep"], modes["drop"]
    if form.ask_choice("filter_mode", modes, depends_on=column) not in ("keep", "drop", None):
        form.ask_text("filter_bound", is_required=True, depends_on=column)
    elif "keep" in modes:
        values = {
            value: f"{'(blank)' if value is None else format_level(value)}: "
            f"{format_count(row_count, 'row')}"
            for value, row_count in table.count_rows_by_value(column).items()
        }
        form.ask_subset("filter_values", values, is_required=True, depends_on=column)


def ask_roles(form: AnalysisForm) -> Roles | None:
    """Return the roles of the columns; None while one is still to be chosen."""
    if (study := form.ask_choice("study")) is None:
        return None
    subject = form.ask_column("subject", bool, none_label="None: each row is one subject")
    ids: tuple[str, ...] = () if subject is None else (subject,)
    form.options["subject"] = ids or None
    ask_filters(form)
    del form.options["subject"]
    if not form.has_value("subject"):
        return None
    if not ids:
        _confirm_rows_are_subjects(form)
    if study == "crossover" and form.table.count_combinations(*ids) == len(form.table.frame):
        return _ask_wide_crossover(form, ids)

    has_arms, arms, period = study not in ("paired", "single"), None, None
    splits = list(_find_splits(form, ids))
    if has_arms:
        arms = form.ask_column("arms", form.is_factor, diagnostics=splits)
    else:
        form.fields["subject"].diagnostics = splits
    control = None if arms is None else _ask_control(form, arms, form.table.list_levels(arms))
    inner = None if arms is None else _ask_groupings(form, study, arms)
    if study == "crossover":
        form.options["period"] = period = form.ask_column("period", form.is_varying)
    columns, visit = _ask_outcome_columns(form, study, ids)
    if not columns or (has_arms and arms is None):
        return None

    factors: tuple[str, ...] = ()
    if study != "paired":
        factors = form.ask_columns(
            "factors", lambda name: 1 < form.table.count_values(name) <= MAX_FACTOR_LEVELS
        )
        form.used_columns.update(factors)
    if ids:
        cell = [name for name in (period, visit, *factors) if name and name != ASSIGNED_VISITS]
        ids = _ask_id_scope(form, ids[0], None if period else arms, cell)
    if visit == ASSIGNED_VISITS and (visit := _ask_visit_windows(form, ids, columns)) is None:
        return None

    outcome, family = columns[0], None
    if len(columns) > 1:
        outcome, visit, family = _name_wide_columns(form, columns, "visit")
    elif not (arms or visit or factors):
        form.fields["outcome_columns"].error = "Tick a column for each visit or condition."
        return None
    return Roles(study, ids, arms, control, inner, factors, outcome, columns, visit, family)


def _ask_wide_crossover(form: AnalysisForm, ids: tuple[str, ...]) -> Roles | None:
    """Ask for the roles in a crossover with one row for each subject, and a sequence column."""
    sequence = form.ask_column("sequence", form.is_factor)
    columns = _ask_wide_columns(form)
    if len(columns) == 1:
        form.fields["outcome_columns"].error = "Tick a column for each period or treatment."
    meaning = form.ask_choice("column_meaning", depends_on=columns)
    if sequence is None or len(columns) < 2 or meaning is None:
        return None
    outcome, arms, _ = _name_wide_columns(form, columns, "treatment")
    form.options |= {"sequence": sequence, "period": form.make_unique_name("period")}
    if meaning == "periods":
        factor = build_factor(columns)
        is_known = factor is not None and factor.is_order_known
        levels = list_levels(factor) if is_known else columns
        columns, _ = form.ask_order("period_order", levels, is_known=is_known, depends_on=columns)
    else:
        form.options["wide_pattern"] = f"{{{arms}}}"
    orders = {
        text: _ask_sequence_treatments(form, text, columns, (sequence, meaning))
        for text in map(format_level, form.table.list_levels(sequence))
    }
    if not all(orders.values()):
        return None
    form.options["wide"] = columns
    form.options["sequence_treatments"] = {
        text: order for text, order in orders.items() if order != parse_sequence(text, len(columns))
    } or None
    treatments = sorted({name for order in orders.values() for name in order})
    control = _ask_control(form, sequence, treatments)
    return Roles("crossover", ids, arms, control, None, (), outcome, columns, None, None)


def _ask_sequence_treatments(
    form: AnalysisForm, text: str, columns: tuple[str, ...], depends_on: tuple[str, str]
) -> tuple[str, ...]:
    """Return the treatments of the sequence `text` in their order; none while it is invalid."""
    parsed = parse_sequence(text, len(columns))
    if depends_on[1] == "treatments":
        matches = match_treatment_columns(columns, parsed)
        order, _ = form.ask_order(
            f"sequence_columns {text}",
            tuple(matches.values()) if len(matches) == len(columns) else columns,
            is_known=len(matches) == len(columns),
            depends_on=(*depends_on, columns),
        )
        return order
    name = f"sequence_treatments {text}"
    entry = form.ask_text(name, default=join_list(parsed), is_required=True, depends_on=depends_on)
    treatments = tuple(split_list(entry or ""))
    if entry and (len(treatments) != len(columns) or not all(treatments)):
        form.fields[name].error = f"Enter {len(columns)} treatments, with commas between them."
        return ()
    return treatments


def _ask_visit_windows(
    form: AnalysisForm, ids: Sequence[str], outcomes: Sequence[str]
) -> str | None:
    """Assign the rows of `form.table` to visits, and return their column; None while incomplete."""
    table = form.table
    column = form.ask_column("assign_visits", table.is_numeric)
    text = form.ask_text("visit_times", is_required=True, depends_on=column)
    window = form.ask_number("visit_window", is_required=True, depends_on=column)
    items = [item.rpartition("=") for item in (text or "").split(",") if item.strip()]
    times: dict[str, Any] = {(name or time).strip(): parse_number(time) for name, _, time in items}
    if None in times.values() or len(times) < len(items):
        form.fields["visit_times"].error = "Enter each visit once, with a number as its time."
    if column is None or window is None or not form.has_value("visit_times"):
        return None
    try:
        frame, _ = assign_visits(table.frame, column, times, ids, window, outcomes)
    except DesignError as error:
        form.fields["assign_visits"].error = "No visits could be assigned."
        form.fields["assign_visits"].diagnostics = [error.diagnostic]
        return None
    form.table = Table(frame, table.filter_effects)
    form.options |= {"assign_visits": column, "visit_times": times, "visit_window": window}
    form.used_columns.add(VISIT_COLUMN)
    return VISIT_COLUMN


def _confirm_rows_are_subjects(form: AnalysisForm) -> None:
    """Counting the visits of a long table as subjects would give far too small a p-value."""
    if (columns := form.table.repeated_subject_columns) is None:
        return
    subject, visit = columns
    is_confirmed = form.ask_flag(
        "rows_are_subjects",
        depends_on=(form.upload.digest, columns),
        help=f"The {form.table.count_values(subject):,} values of “{subject}” repeat over "
        f"“{visit}”. If they identify the subjects, choose “{subject}” above.",
    )
    form.fields["rows_are_subjects"].is_missing = not is_confirmed


def _find_splits(form: AnalysisForm, ids: Sequence[str]) -> Iterator[Diagnostic]:
    """Yield a diagnostic for each column that holds both an arm and a visit."""
    if not ids or form.to_analysis().split:
        return
    table = form.table
    names = [
        n for n in table.names if form.is_factor(n) and n not in ids and not table.is_numeric(n)
    ]
    for name in names[:_MAX_SEARCHED_COLUMNS]:
        formula = parse_formula(f"~ {quote_name(name)} | {quote_name(ids[0])}")
        try:
            builder = create_builder(formula, table.frame, Analysis().with_defaults())
        except NparldError:
            continue
        for item in builder.rows.diagnostics:
            if item.code == "compound-factor" and item.severity == "warning":
                # The remedy's other changes edit a formula, which the user has yet to specify.
                remedy = item.remedies[0]
                split = remedy.get_changes()[0]
                assert isinstance(split, SetOption)
                yield item.copy_with(
                    remedies=[SetOption("split", split.value, description=remedy.description)]
                )


def _ask_outcome_columns(
    form: AnalysisForm, study: str, ids: Sequence[str]
) -> tuple[tuple[str, ...], Any]:
    """Return the outcome's columns, or none while incomplete, and a long table's visit column."""
    table = form.table
    rows_per_subject = len(table.frame) / table.count_combinations(*ids)
    guess, reason = UNSET, ""
    if rows_per_subject == 1:
        guess, reason = "wide", "no subject has two rows"
    elif rows_per_subject >= _MIN_LONG_ROWS_PER_SUBJECT:
        guess, reason = "long", "subjects have several rows"
    layout = form.ask_choice("layout", default=guess, guess_reason=reason, depends_on=reason)
    if layout == "wide":
        return _ask_wide_columns(form), None
    if layout is None:
        return (), None
    outcome = form.ask_column("outcome", form.has_values)
    none_label = "None: each subject was measured once"
    if study in ("crossover", "paired", "single"):
        none_label = "None: one value in each period" if study == "crossover" else ""
    windows = {ASSIGNED_VISITS: "Assign the rows to visits by their actual times"}
    others = windows if ids and study != "crossover" else {}
    visit = form.ask_column("visit", form.is_factor, none_label=none_label, other_choices=others)
    return ((outcome,) if outcome and form.has_value("visit") else ()), visit


def _ask_wide_columns(form: AnalysisForm) -> tuple[str, ...]:
    columns = form.ask_columns("outcome_columns", form.has_values, is_required=True)
    form.used_columns.update(columns)
    return tuple(name for name in form.table.names if name in columns)


def _ask_id_scope(
    form: AnalysisForm, subject: str, arms: str | None, cell: Sequence[str]
) -> tuple[str, ...]:
    """Return the columns that identify a subject, asking if an id has several rows in a cell."""
    table = form.table
    is_unique = table.count_combinations(subject, *cell) == len(table.frame)
    if is_unique and not form.get_entry("id_scope", subject, None):
        return (subject,)
    names = [
        name
        for name in table.names
        if form.is_factor(name) and table.compute_varying_proportion(name, [subject]) > 0
    ]
    spans_arms = (
        arms and table.compute_varying_proportion(arms, [subject]) > MAX_SWITCHING_PROPORTION
    )
    choices = {None: "None: each number is one subject"} | table.label_columns(names)
    default = UNSET if spans_arms else None
    scope = form.ask_choice("id_scope", choices, default=default, depends_on=subject)
    return (subject,) if scope is None else (scope, subject)


def _ask_control(form: AnalysisForm, column: str, levels: Sequence[Any]) -> Any:
    index = find_control(map(format_level, levels))
    return form.ask_choice(
        "reference",
        label_levels(levels),
        default=UNSET if index is None else levels[index],
        guess_reason="that is a control's name",
        depends_on=column,
    )


def _ask_groupings(form: AnalysisForm, study: str, arms: str) -> str | None:
    """Ask for the clusters and strata, or for the nested factor, which is returned."""
    if study == "nested":
        return form.ask_column("inner", form.is_varying)
    clusters: tuple[str, ...] = ()
    if study == "clustered":
        choices = form.list_column_choices(form.is_varying, form.get_entry("cluster", default=()))
        choices |= form.table.label_columns([arms])
        clusters = form.ask_subset("cluster", choices, is_required=True)
        form.options["cluster"] = clusters or None
    if study in ("stratified", "clustered"):
        strata = form.ask_columns("strata", form.is_factor, is_required=study == "stratified")
        form.options["strata"] = strata or None
        form.used_columns.update(clusters, strata)
    return None


def _name_wide_columns(
    form: AnalysisForm, columns: tuple[str, ...], factor: str
) -> tuple[str, str, ColumnFamily | None]:
    """Return the names of the outcome and of `factor` after reshaping, and the columns' family."""
    default = None, form.make_unique_name(factor)
    outcome, factor = form.get_entry("wide_names", (columns, factor), default)
    family = find_column_family(columns, form.table, factor)
    outcome = outcome or form.make_unique_name(family.outcome if family else "outcome")
    return outcome, factor, family if family and family.outcome == outcome else None


def identify_outcome(form: AnalysisForm, roles: Roles) -> Hashable:
    """Return what determines which quantity is analysed, for the fields that depend on it.

    Besides the file and the columns, that is each filter that leaves one of several values, as
    PARAMCD=PAIN does. A column that distinguishes no two rows of a subject and visit, such as a
    site or a population flag, cannot select an outcome.
    """
    whole = form.whole_table
    cell = [name for name in (*roles.ids, roles.visit) if name and name in whole.names]
    filtered = {Filter.from_text(text).column for text in form.to_analysis().where or ()}
    parameters = tuple(
        (name, *form.table.list_levels(name))
        for name in whole.names
        if name in filtered
        and form.table.count_values(name) == 1 < whole.count_values(name)
        and (
            not roles.ids or whole.count_combinations(*cell, name) > whole.count_combinations(*cell)
        )
    )
    return form.upload.digest, form.options.get("sheet"), roles.outcome_columns, parameters
