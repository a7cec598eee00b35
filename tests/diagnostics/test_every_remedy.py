"""Each remedy that is an option or a filter ends its diagnostic.

To add one, put a `Case` in the `cases_*.py` of its subject, or in a new one.
"""

from remedy_runner import each_case, find_case_diagnostic, list_applicable_remedies, run_analysis

from nparld_missing import Analysis


@each_case
def test_remedy_ends_its_diagnostic(case, tmp_path):
    data = case.get_source(tmp_path)
    remedies = list_applicable_remedies(case, find_case_diagnostic(case, tmp_path))
    assert remedies, "it offers no complete option or filter"
    for remedy in remedies:
        error, others = run_analysis(Analysis(**case.keys).with_remedy(remedy), data)
        assert error is None or error.code == case.next_error, (remedy, error)
        remaining = [diagnostic for diagnostic in others if diagnostic.code == case.code]
        if getattr(remedy, "name", "") == "ignore_checks":
            assert remaining and all(item.fields.get("is_ignored") for item in remaining)
        else:
            assert not remaining, remedy
