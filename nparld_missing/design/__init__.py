"""From a formula and a table to `Rows`, and from those and the outcomes to a `Design`."""

lazy from ..preprocessing.columns import Codes
lazy from ..stats.observations import NO_EVENT
lazy from .codes import Ids, combine_codes, compact_codes
lazy from .columns import Columns
lazy from .expressions import check_arithmetic
lazy from .factors import MAX_CELLS, Factor, Nesting, read_factor
lazy from .formula import (
    EXAMPLE_FORMULA,
    CallEditor,
    ParsedFormula,
    Response,
    Term,
    parse_formula,
    quote_name,
)
lazy from .model import Crossover, Design, Events, Grouping, format_index
lazy from .nesting import (
    compute_level_means,
    compute_term_contrasts,
    require_crossed,
    select_inner_comparisons,
)
lazy from .outcomes import EVENT_OPTIONS, Outcome
lazy from .rows import Rows
lazy from .subject_columns import SubjectColumn
lazy from .visit_labels import find_earlier_visits, is_visit_factor

__all__ = [
    "EVENT_OPTIONS",
    "EXAMPLE_FORMULA",
    "MAX_CELLS",
    "NO_EVENT",
    "CallEditor",
    "Codes",
    "Columns",
    "Crossover",
    "Design",
    "Events",
    "Factor",
    "Grouping",
    "Ids",
    "Nesting",
    "Outcome",
    "ParsedFormula",
    "Response",
    "Rows",
    "SubjectColumn",
    "Term",
    "check_arithmetic",
    "combine_codes",
    "compact_codes",
    "compute_level_means",
    "compute_term_contrasts",
    "find_earlier_visits",
    "format_index",
    "is_visit_factor",
    "parse_formula",
    "quote_name",
    "read_factor",
    "require_crossed",
    "select_inner_comparisons",
]
