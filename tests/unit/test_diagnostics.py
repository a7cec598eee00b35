"""A diagnostic keeps its remedies as data, and reads well in Python and in prose."""

import copy
import pickle
import warnings

import pandas as pd
import pytest

from nparld_missing import DesignError, InferenceWarning
from nparld_missing.diagnostics import (
    PYTHON_FORMATTER,
    REPORT_FORMATTER,
    CombinedRemedy,
    Diagnostic,
    DropRows,
    Identifiers,
    KeepRows,
    ManualStep,
    Option,
    OptionFormatter,
    SetOption,
    SetReadOption,
    emit_warnings,
    prefix_errors,
)

POOL = SetOption("replicates", "subjects", condition="both are real", description="pool them")


@pytest.mark.parametrize(
    ("remedies", "python", "prose"),
    [
        (
            [POOL],
            "If both are real, pool them: pass replicates='subjects'.",
            "If both are real, pool them.",
        ),
        (
            [SetOption("baseline", None), ManualStep("add subjects")],
            "Omit baseline=. Or add subjects.",
            "Add subjects.",
        ),
        (
            [KeepRows("flag", ["Y"])],
            "Analyse data[data['flag'] == 'Y'].",
            "Keep only the rows where 'flag' is 'Y'.",
        ),
        (
            [SetReadOption("na_values", {"y": [9]}), ManualStep("call screen()", python_only=True)],
            "Pass na_values={'y': [9]} to read_data. Or call screen().",
            "",
        ),
        (
            [CombinedRemedy([SetOption("test", "mean"), SetOption("order", {"week": [...]})])],
            "Use mean_rm, and pass order={'week': [...]}.",
            "",
        ),
    ],
)
def test_python_and_report_formatters_format_remedies(remedies, python, prose):
    error = DesignError("invalid-option", "It failed.", remedies)
    assert str(error) == f"It failed. {python}"
    assert error.diagnostic.to_text(OptionFormatter()) == f"It failed. {prose}".strip()
    assert error.diagnostic.to_text(REPORT_FORMATTER) == "It failed."


@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        (KeepRows("a", ["x"]), [0]),
        (KeepRows("a", [None]), [2, 3]),
        (KeepRows("a", ["x", 'it\'s "y"']), [0, 1]),
        (DropRows("a", ["x"]), [1, 2, 3]),
        (DropRows("a", ["x", None]), [1]),
        (DropRows("a", ["x", 'it\'s "y"']), [2, 3]),
    ],
)
def test_printed_filter_selects_its_rows(rows, kept):
    data = pd.DataFrame({"a": ["x", 'it\'s "y"', None, ""]})
    code = PYTHON_FORMATTER.format_instruction(rows).removeprefix("analyse ")
    assert eval(code, {"data": data}).index.tolist() == kept


def test_only_a_complete_remedy_has_changes():
    keep = KeepRows("a", [1])
    assert list(CombinedRemedy([POOL, keep]).get_changes()) == [POOL, keep]
    assert not CombinedRemedy([POOL, SetOption("order", {"week": [...]})]).get_changes()
    assert not ManualStep("add subjects").get_changes()


def test_code_fields_and_remedies_survive_prefixing_and_pickling():
    with pytest.raises(DesignError) as caught, prefix_errors("a.csv: "):
        raise DesignError(
            "invalid-option", t"Bad {Option('alpha', 2)}.", [POOL], {"option": "alpha"}
        )
    error = copy.deepcopy(pickle.loads(pickle.dumps(caught.value)))
    assert (error.code, error.fields, error.remedies) == (
        "invalid-option",
        {"option": "alpha"},
        (POOL,),
    )
    assert str(error).startswith("a.csv: Bad alpha=2. If")


def test_warning_carries_remedies_and_points_at_the_caller():
    diagnostics = [
        Diagnostic("near-ties", "Odd.", [POOL], severity="warning"),
        Diagnostic("one-stratum", "Fine."),
    ]
    with warnings.catch_warnings(record=True, action="always", category=InferenceWarning) as caught:
        assert emit_warnings(diagnostics) == diagnostics
    assert [(item.message.remedies, item.filename) for item in caught] == [((POOL,), __file__)]


def test_reports_count_identifiers():
    note = Diagnostic("subjects-without-values", t"Dropped {Identifiers(['P3', 'P7'])}.")
    assert note == "Dropped subjects P3 and P7."
    assert note.to_text(REPORT_FORMATTER) == "Dropped 2 subjects."
