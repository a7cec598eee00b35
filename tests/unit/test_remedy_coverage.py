"""Every remedy in the source that sets an option or a filter has a case in `remedy_cases`."""

import ast
import re

from remedy_runner import CASES, find_case_diagnostic
from support import ROOT

from nparld_missing import Analysis

PACKAGE = ROOT / "nparld_missing"
# No `Analysis` reaches these paths.
EXCLUDED_PATHS = (
    "app/",
    "cli/",
    "planning/",
    "api/planning.py",
    "inference/screening.py",
    "results/paired.py",
)
EXCUSED = {
    "compute only the primary test": "only a bootstrap of minutes gives it",
    "use the faster bootstrap": "only a bootstrap of minutes gives it",
    "compare each level with one reference": "it needs 10,000 comparisons",
    "compare each level with the next": "it needs 10,000 comparisons",
    "compare with one level only": "it is for plot()",
    "compare by the weights alone": "no key holds weights",
    "use a non-negative integer": "the key's validation rejects any other seed",
    "use backticks": "only opening or saving a file gives it; tests of expressions apply it",
    "read it as missing": "it is for read_data(); an analysis gives its own warning",
}
"""By a remedy's description, why no analysis can serve as its case."""


def find_remedy_calls():
    """Yield the location of each call that builds a complete remedy, and patterns of its text."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE).as_posix()
        if name.startswith(EXCLUDED_PATHS):
            continue
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and is_complete_remedy(call):
                clauses = {keyword.arg: keyword.value for keyword in call.keywords}
                description, condition = clauses.get("description"), clauses.get("condition")
                if getattr(description, "value", None) not in EXCUSED:
                    yield f"{name}:{call.lineno}", to_pattern(description), to_pattern(condition)


def is_complete_remedy(call):
    function = ast.unparse(call.func)
    if function == "ManualStep" or not {"description", "condition"} & {
        k.arg for k in call.keywords
    }:
        return False
    if function in ("SetOption", "SetReadOption"):
        name = call.args[0]
        is_key = not isinstance(name, ast.Constant) or Analysis.find_declaration(name.value)
        if len(call.args) < 2 or not is_key:
            return False
    return not any(getattr(node, "value", None) is ... for node in ast.walk(call))


def to_pattern(node):
    """Return a regular expression in which everything but literal text matches anything."""
    if isinstance(node, ast.Constant):
        return re.escape(node.value)
    return "".join(map(to_pattern, node.values)) if isinstance(node, ast.JoinedStr) else ".*"


def test_every_remedy_in_the_source_has_a_case(tmp_path):
    offered = [remedy for case in CASES for remedy in find_case_diagnostic(case, tmp_path).remedies]
    calls = list(find_remedy_calls())
    uncovered = [
        f"{location}: {description} / {condition}".replace("\\", "")
        for location, description, condition in calls
        if not any(
            re.fullmatch(description, r.description) and re.fullmatch(condition, r.condition)
            for r in offered
        )
    ]
    assert len(calls) > 50
    assert not uncovered, "add a Case to tests/helpers/remedy_cases for:\n" + "\n".join(uncovered)
