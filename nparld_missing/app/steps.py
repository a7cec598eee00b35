"""The order of the form's steps, and those that follow once the columns have their roles."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ..design import find_earlier_visits
from ..diagnostics import (
    MISREADING_CHECKS,
    Diagnostic,
    DropRows,
    capitalize_first,
    format_level,
    format_list,
)
from ..pipeline.analysis import Analysis
from ..preprocessing.columns import fold_text
from ..preprocessing.filters import Filter, parse_filters
from ..preprocessing.keywords import mentions_event
from ..preprocessing.metadata import get_variable_label
from .context import StepContext
from .form import UNSET, label_levels
from .missingness import ask_missingness
from .roles import (
    MAX_FACTOR_LEVELS,
    AnalysisForm,
    ask_file_options,
    ask_filters,
    ask_roles,
    identify_outcome,
)
from .table import build_factor, list_levels

DEFAULT_SEED = 1
AVERAGED_VISITS = ("average",)
"""The choice of an average as the main result. No visit is a tuple."""
PAIRED_OPTIONS = frozendict(rank={"method": "rank"}, mean={"hypothesis": "mean"})
_MARGIN_UNITS = frozendict(
    rank="of net benefit: 0.1 is a win probability of 0.45, or a risk difference of 10 points",
    mean="in the outcome's units",
)
_MIN_PARAMETER_PROPORTION = 0.5
"""A filtered column that varies within more of the subjects may hold several outcomes."""


def run_steps(form: AnalysisForm) -> AnalysisForm:
    """Ask every field that applies. A step uses only what the steps before it have produced."""
    ask_file_options(form)
    if not form.has_table:
        return form
    if form.is_as_written:
        ask_filters(form)
        return form
    form.roles = roles = ask_roles(form)
    if roles is None:
        return form
    form.options["formula"] = roles.to_formula()
    context = StepContext(form, roles, identify_outcome(form, roles))
    if roles.arms is not None:
        form.options["reference"] = context.format_level_option(roles.arms, roles.control)
    _ask_ignored_checks(context)
    ask_missingness(context)
    _ask_outcome_details(context)
    _ask_secondary_outcomes(context)
    _ask_visit_order(context)
    _ask_adjustment(context)
    _ask_primary_visit(context)
    _set_reshaping(context)
    _ask_subgroups(context)
    _ask_method(context)
    _ask_report_details(context)
    return form


def _ask_ignored_checks(context: StepContext) -> None:
    """List the checks that a button or a saved analysis ignores. Another outcome restores them."""
    form, key = context.form, context.outcome_key
    codes = form.get_entry("ignore_checks", key, ())
    choices = {code: capitalize_first(MISREADING_CHECKS[code]) for code in codes}
    form.options["ignore_checks"] = (
        form.ask_subset("ignore_checks", choices, depends_on=key) or None
    )


def _ask_scale(context: StepContext, name: str, columns: Sequence[str]) -> dict[Any, str]:
    """Ask for the order of an outcome in words, and return the choices of its direction."""
    form = context.form
    choices = form.get_choices("better")
    factor = None if any(map(form.table.is_numeric, columns)) else form.table.get_factor(*columns)
    excluded = {fold_text(format_level(event)) for event in form.options.get("events") or ()}
    levels = [v for v in list_levels(factor) if fold_text(format_level(v)) not in excluded]
    if form.has_value("event_source") and form.fields["event_source"].value == "missing":
        levels = [level for level in levels if not mentions_event(level)]
    if factor is None or len(levels) < 2:
        return choices
    # An order that is inferred from the words alone must be confirmed.
    is_known = factor.source != "values" and factor.is_order_known
    order, is_specified = form.ask_order(
        f"scale {name}", levels, is_known=is_known, depends_on=tuple(columns)
    )
    if is_specified:
        form.set_order(name, order)
    return choices | {"higher": f"“{order[-1]}” is best", "lower": f"“{order[0]}” is best"}


def _ask_outcome_details(context: StepContext) -> None:
    form, roles, key = context.form, context.roles, context.outcome_key
    directions = _ask_scale(context, roles.outcome, roles.outcome_columns)
    if roles.arms is not None:
        depends_on = key, *directions.values()
        form.options["better"] = form.ask_choice("better", directions, depends_on=depends_on)
    title = None if roles.is_wide else get_variable_label(form.table.columns[roles.outcome])
    help_text = f"The file calls it “{title}”." if title else "For the report."
    # Columns such as Y1 and Y2 give the report no name for their outcome.
    is_unnamed = roles.is_wide and roles.outcome == "outcome"
    form.options["outcome_label"] = form.ask_text(
        "outcome_label", is_required=is_unnamed, depends_on=key, help=help_text
    )
    form.options["outcome_unit"] = form.ask_text("outcome_unit", depends_on=key)


def _ask_secondary_outcomes(context: StepContext) -> None:
    form, roles, table = context.form, context.roles, context.form.table
    if roles.arms is None:
        return
    columns: Mapping[str, Sequence[str]]
    if roles.is_wide:
        columns = roles.family.other_outcomes if roles.family else {}
        choices = {name: f"{name}: {', '.join(names)}" for name, names in columns.items()}
    else:
        choices = form.list_column_choices(
            lambda name: (
                form.is_varying(name)
                and (roles.visit is None or table.compute_varying_proportion(name, roles.ids) > 0)
            ),
            form.get_entry("secondary", context.outcome_key, ()),
        )
        columns = {name: [name] for name in choices}
        choices = dict(_list_row_outcomes(context)) | choices
    selected = form.ask_subset("secondary", choices, depends_on=context.outcome_key)
    if not selected:
        return
    directions = {}
    for text in selected:
        name, labels = text.partition("=")[2], form.get_choices("better")
        if text in columns:
            name, labels = text, _ask_scale(context, text, columns[text])
        depends_on = form.upload.digest, *labels.values()
        directions[name] = form.ask_choice(
            f"secondary_better {name}", labels, default=None, depends_on=depends_on
        )
    form.options["secondary"] = selected
    form.options["secondary_better"] = {name: v for name, v in directions.items() if v} or None
    form.ask_option("multiplicity")
    if roles.family is not None:
        context.visit_levels = roles.family.visits


def _list_row_outcomes(context: StepContext) -> Iterator[tuple[str, str]]:
    """Where a filter keeps one of each subject's several parameters, yield the others."""
    table = context.form.whole_table
    for item in parse_filters(context.form.options["where"] or ()):
        if not (item.keeps_rows and len(item.values) == 1 and item.values[0]):
            continue
        if item.column not in table.names:
            continue
        if (
            table.compute_varying_proportion(item.column, context.roles.ids)
            > _MIN_PARAMETER_PROPORTION
        ):
            for label in map(format_level, table.list_levels(item.column)):
                if label not in item.values:
                    yield f"{item.column}={label}", f"{label} in {item.column}"


def _ask_visit_order(context: StepContext) -> None:
    form, roles = context.form, context.roles
    if roles.visit is None:
        return
    columns = roles.outcome_columns
    factor = build_factor(columns) if roles.is_wide else form.table.get_factor(roles.visit)
    is_known = factor is not None and factor.is_order_known
    levels = columns if roles.is_wide and not is_known else list_levels(factor)
    context.visits, is_specified = form.ask_order(
        "visit_order",
        levels,
        is_known=is_known or len(levels) < 2,
        depends_on=columns if roles.is_wide else roles.visit,
    )
    if is_specified and not roles.is_wide:
        form.set_order(roles.visit, context.visits)


def _ask_adjustment(context: StepContext) -> None:
    """Ask for the baseline, which is a visit or a column, and for the other covariates."""
    form, roles, table = context.form, context.roles, context.form.table
    visits = context.visits if len(context.visits) > 1 else ()
    if not (roles.has_groups or (roles.arms and visits)):
        return

    def is_covariate(name: str) -> bool:
        is_date = table.columns[name].dtype.kind in "mM"
        return roles.has_groups and not is_date and form.is_subject_level(name, roles.ids)

    depends_on = context.outcome_key, roles.visit
    entry = form.get_entry("baseline", depends_on, None) or ()
    has_covariates = form.get_entry("covariates", default=())
    choices: dict[Any, str] = {
        None: "No baseline, unless it is ticked below" if has_covariates else "No baseline"
    }
    choices |= {("visit", visit): f"The visit {format_level(visit)}" for visit in visits}
    for name, label in form.list_column_choices(is_covariate, entry[1:]).items():
        choices["column", name] = f"The column {label}"
    named = [visit for visit in visits if fold_text(format_level(visit)) == "baseline"]
    source, baseline = form.ask_choice(
        "baseline",
        choices,
        default=("visit", named[0]) if len(named) == 1 else UNSET,
        guess_reason="that visit has this name",
        depends_on=depends_on,
    ) or (None, None)

    if source == "column":
        form.options["baseline_column"] = baseline
        form.used_columns.add(str(baseline))
    elif source == "visit":
        context.baseline_visit = baseline
        form.options["baseline"] = context.format_level_option(str(roles.visit), baseline)
        _exclude_earlier_visits(context)
    if roles.has_groups:
        names = form.ask_columns("covariates", is_covariate)
        entered = form.get_entry("categories", default=())
        coded = [name for name in names if name in entered or _may_hold_codes(form, name)]
        categories = form.ask_subset("categories", table.label_columns(coded))
        form.options["covariates"] = [f"C({n})" if n in categories else n for n in names] or None


def _may_hold_codes(form: AnalysisForm, name: str) -> bool:
    levels = form.table.list_levels(name)
    is_ordered = form.table.is_numeric(name) or form.table.columns[name].dtype == "category"
    return is_ordered and len(levels) > 2 and not any(isinstance(v, float) for v in levels)


def _exclude_earlier_visits(context: StepContext) -> None:
    """A visit before the baseline, such as a screening, is not an outcome of the treatment."""
    form, roles, visits = context.form, context.roles, context.visits
    order_field = form.fields["visit_order"]
    if order_field.is_missing and roles.is_wide:
        return
    if form.entries.get(order_field.key) or roles.is_wide:
        factor = build_factor(visits, is_ordered=True)
    else:
        factor = form.table.get_factor(str(roles.visit))
    assert factor is not None
    indices = find_earlier_visits(factor, factor.get_index(context.baseline_visit))
    earlier = tuple(list_levels(factor)[index] for index in indices)
    if not 0 < len(earlier) < len(visits) - 1:
        return
    if not form.ask_flag("excludes_earlier", default=True, depends_on=earlier):
        return
    note = f"Left out, for coming before the baseline: {format_list(map(format_level, earlier))}."
    form.fields["excludes_earlier"].diagnostics = [
        Diagnostic(code="pre-baseline-visits-excluded", message=note)
    ]
    context.visits = tuple(visit for visit in visits if visit not in earlier)
    levels = [context.visit_levels.get(visit, visit) for visit in earlier]
    text = str(Filter.from_remedy(DropRows(str(roles.visit), levels)))
    form.options["where"] = (*(form.options["where"] or ()), text)


def _ask_primary_visit(context: StepContext) -> None:
    form, roles = context.form, context.roles
    visits = [visit for visit in context.visits if visit != context.baseline_visit]
    if roles.arms is None or roles.visit is None or len(visits) < 2:
        return
    choices: dict[Any, str] = {None: "The last scheduled visit"} | label_levels(visits)
    choices[AVERAGED_VISITS] = "An average over several visits"
    depends_on = form.fields["visit_order"].key
    visit = form.ask_choice(
        "at",
        choices,
        default=None,
        guess_reason="most trials are judged there",
        depends_on=depends_on,
    )
    if visit == AVERAGED_VISITS:
        selected = form.ask_subset(
            "averaged_visits", label_levels(visits), is_required=True, depends_on=depends_on
        )
        visit = tuple(item for item in visits if item in selected) or None
    form.options["at"] = context.format_level_option(roles.visit, visit)


def _set_reshaping(context: StepContext) -> None:
    """Secondary outcomes in a wide table need a pattern, which also renames the visits."""
    form, roles = context.form, context.roles
    if not roles.is_wide or roles.visit is None:
        return
    form.options["wide"] = columns = list(form.fields["visit_order"].value)
    if context.visit_levels and roles.family is not None:
        form.set_order(str(roles.visit), [context.visit_levels[name] for name in columns])
        form.options["wide_pattern"] = roles.family.pattern
        for name in form.options["secondary"]:
            columns += roles.family.other_outcomes[name]


def _ask_subgroups(context: StepContext) -> None:
    form, roles, table = context.form, context.roles, context.form.table
    if not roles.has_groups or roles.study == "nested":
        return
    # Unlike any other role, a stratum or a baseline can also be a subgroup.
    excluded = {roles.arms, *roles.ids, *roles.factors, *roles.outcome_columns}
    excluded |= {form.options.get("status"), *(form.options.get("intercurrent") or ())}
    entered = form.get_entry("subgroups", default=())
    names = (
        name
        for name in table.names
        if name in entered
        or (
            table.count_values(name) <= MAX_FACTOR_LEVELS and form.is_subject_level(name, roles.ids)
        )
    )
    choices = table.label_columns(name for name in names if name not in excluded)
    form.options["subgroups"] = form.ask_subset("subgroups", choices) or None


def _ask_method(context: StepContext) -> None:
    form, roles = context.form, context.roles
    choices = form.get_choices("test")
    if roles.study != "paired" or form.get_entry("test") != "other":
        del choices["other"]
    test = form.ask_choice("test", choices, default="rank")
    margin_help = f"The largest acceptable loss, {_MARGIN_UNITS.get(test)}."
    if roles.study != "paired":
        form.options["test"] = test
    else:
        form.options |= {"test": "paired", **PAIRED_OPTIONS.get(test, {})}
    depends_on = context.outcome_key, test, roles.study == "paired"
    if roles.arms is not None:
        form.ask_option("margin", depends_on=depends_on, help=margin_help)
    elif roles.study == "paired" and test == "mean":
        margin_help = "The largest mean difference that does not matter."
        form.ask_option(
            "margin", depends_on=depends_on, label="Equivalence margin", help=margin_help
        )
    if "visit" in form.fields and roles.study != "crossover":
        form.ask_option("replicates")
    form.ask_option("alpha")
    if roles.study not in ("crossover", "clustered"):
        form.ask_option("resamples")
    form.ask_option("seed", default=DEFAULT_SEED, is_required=True)


def _ask_report_details(context: StepContext) -> None:
    form, roles = context.form, context.roles
    form.options["characteristics"] = form.ask_columns("characteristics", form.is_varying) or None
    form.ask_option("title", depends_on=context.outcome_key)
    if roles.study == "paired":
        return
    validate = Analysis.get_declarations()["posthoc"].validate
    calls = {validate([call])[0]: label for label, call in _list_posthoc_calls(context)}
    form.options["posthoc"] = form.ask_subset("posthoc", calls) or None
    if form.options["test"] == "mean" and roles.has_groups:
        form.ask_option("means")
    if roles.has_groups and roles.study != "nested" and roles.visit is not None:
        mode = form.ask_choice("sensitivity", default=None)
        form.options["sensitivity"] = mode and mode == "always"


def _list_posthoc_calls(context: StepContext) -> Iterator[tuple[str, dict[str, Any]]]:
    arms, visit, inner = context.roles.arms, context.roles.visit, context.roles.inner
    is_repeated = len(context.visits) - (context.baseline_visit is not None) > 1
    if arms and is_repeated:
        yield "The arms, at each visit", {"factor": arms, "by": visit}
        yield "The visits, in each arm", {"factor": visit, "by": arms}
        changes = {"factor": [arms, visit], "contrast": {arms: "tukey", visit: "sequential"}}
        yield "The arms' changes from visit to visit", changes
    elif arms or is_repeated:
        yield ("The arms" if arms else "The visits"), {"factor": arms or visit}
    if inner:
        yield "The nested units, in each arm", {"factor": inner, "by": arms}
