"""The errors and diagnostics of a paired test, from the codes that `stats.paired` reports."""

from collections.abc import Iterator, Sequence

from ...diagnostics import DesignError, Diagnostic, SetOption, format_count
from ...stats.paired.methods import MethodResult, PairedDataError, PairedEvent, select_mean_method
from ...stats.paired.sample import PairedSample, is_skewed
from .outcomes import build_unpaired_variance_warning
from .tests import build_separation_note, check_test_states, is_borderline

# See "Incomplete pairs" in docs/validation.md for both.
_METHODS_ROBUST_TO_SKEWNESS = ("multiplication", "bootstrap")
_MIN_PAIRS_IF_SKEWED = 30
_UNPAIRED = "unpaired observation"
_REQUIREMENTS = frozendict(
    {
        "weight-needs-pairs": "two pairs for a weight of 1",
        "weight-needs-unpaired": f"two {_UNPAIRED}s in each condition for a weight of 0",
        "both-or-neither": f"{_UNPAIRED}s in both conditions or in neither",
        "too-few": f"two pairs, or two {_UNPAIRED}s in each condition",
        "two-pairs": "at least 2 pairs",
        "multiplication-size": f"at least 2 pairs, and 2 {_UNPAIRED}s in each condition",
        "lin-stivers-size": f"5 subjects, with at least 3 pairs and an {_UNPAIRED} in the second "
        "condition",
        "lin-stivers-constant": "variation in the first condition or in the second condition's "
        f"{_UNPAIRED}s",
    }
)
_EXCLUSION_REASONS = frozendict(
    {
        "excluded-requested": "this method uses pairs only",
        "excluded-zero-weight": "the weight of that part is 0",
        "excluded-too-few": f"this method requires two pairs, or two {_UNPAIRED}s in each "
        "condition, to use either",
        "excluded-other-condition": f"this method uses the {_UNPAIRED}s of one condition",
    }
)
_REQUESTED_EXCLUSIONS = ("excluded-requested", "excluded-zero-weight")
_PART_NAMES = frozendict(test="this test", pairs="the pairs", unpaired=f"the {_UNPAIRED}s")
PAIRS_ONLY_REMEDY = SetOption("weight", 1, description="test the pairs alone")


def build_method_remedy(method: str, description: str) -> SetOption:
    """Return the remedy that selects another paired method."""
    return SetOption("method", method, description=description)


RANK_REMEDY = build_method_remedy("rank", "use the rank test, which takes every value and any ties")


def build_data_error(
    error: PairedDataError, method: str, pairs: PairedSample, labels: Sequence[str]
) -> DesignError:
    """Return the error for data that do not suit `method`. `labels` names the two conditions."""
    if error.code == "opposite-constants":
        return DesignError(
            code="undefined-weighted-statistic",
            message=f"The pairs all differ by one amount and the {_UNPAIRED}s by another, in "
            "opposite directions, so their statistics have no weighted sum.",
            remedies=[RANK_REMEDY],
        )
    if error.code == "needs-resamples":
        return DesignError(
            code="incompatible-options",
            message="Fisher pooling requires at least 2 resamples.",
            remedies=[
                SetOption("n_resamples", 9999, description="resample"),
                build_method_remedy("nct", "use the nonparametric combination test"),
            ],
            fields={"options": ("method", "n_resamples")},
        )
    requirement = _REQUIREMENTS.get(error.code) or (
        f"at least {error.min_pairs} pairs, and {format_count(error.min_unpaired, _UNPAIRED)} or "
        "more in one condition only"
    )
    remedies = [RANK_REMEDY]
    if error.code == "both-or-neither" and method != "kim":
        remedies.insert(0, PAIRS_ONLY_REMEDY)
    if (suitable := select_mean_method(pairs)[0]) != method:
        description = "use the test of means that suits these data"
        remedies.insert(0, build_method_remedy(suitable, description))
    pair_count, first_count, second_count = pairs.counts
    return DesignError(
        code="unsuitable-paired-method",
        message=f"The method {method!r} requires {requirement}, but the data have "
        f"{format_count(pair_count, 'pair')}, {first_count:,} with {labels[0]} only and "
        f"{second_count:,} with {labels[1]} only.",
        remedies=remedies,
        fields={"method": method, "counts": pairs.counts},
    )


def describe_events(result: MethodResult, labels: Sequence[str]) -> Iterator[Diagnostic]:
    """Yield the diagnostics of what a method found in its data."""
    for event in result.events:
        is_exclusion = event.code in _EXCLUSION_REASONS
        yield _describe_exclusion(event, labels) if is_exclusion else _describe_event(event)
    if result.omnibus is not None:
        yield from check_test_states({"the mean difference": result.omnibus}, "ATS")


def _describe_exclusion(event: PairedEvent, labels: Sequence[str]) -> Diagnostic:
    count = int(event.value)
    excluded = format_count(count, "complete pair")
    if event.part != "pairs":
        excluded = f"{format_count(count, 'subject')} with {labels[event.part == 'second']} only"
    is_warning = count > 1 and event.code not in _REQUESTED_EXCLUSIONS
    return Diagnostic(
        code="excluded-observations",
        message=f"The test excludes {excluded}: {_EXCLUSION_REASONS[event.code]}.",
        remedies=[RANK_REMEDY] if count > 1 else [],
        fields={"count": count},
        severity="warning" if is_warning else "note",
    )


def _describe_event(event: PairedEvent) -> Diagnostic:
    part = _PART_NAMES[event.part]
    match event.code:
        case "unused-weight":
            return Diagnostic(
                code="unused-option",
                message=f"The weight {event.value:g} was not used: the test has only one part.",
                fields={"option": "weight"},
            )
        case "constant-decisive" | "constant-ignored":
            values = "pairs' differences" if event.part == "pairs" else f"{_UNPAIRED}s"
            is_decisive = event.code == "constant-decisive"
            effect = "alone decide the result" if is_decisive else "have no weight in the estimate"
            return Diagnostic(
                code="zero-variance-component",
                message=f"The {values} do not vary, so they {effect}.",
                remedies=[RANK_REMEDY],
                severity="warning",
            )
        case "infinite-draws":
            return Diagnostic(
                code="infinite-resampled-statistics",
                message=f"With so few distinct values, {event.value:.0%} of the permutations have "
                "an infinite statistic, which hides any other evidence and inflates the p-value.",
                remedies=[RANK_REMEDY, PAIRS_ONLY_REMEDY],
                fields={"proportion": event.value},
                severity="warning",
            )
        case "understated-variance":
            return build_unpaired_variance_warning(["the data"])
        case "single-observation":
            return Diagnostic(
                code="singleton-component",
                message=f"A single pair or {_UNPAIRED} enters the estimate, but adds nothing to "
                "its variance.",
            )
        case "opposite-directions":
            return Diagnostic(
                code="opposite-directions",
                message=f"The pairs and the {_UNPAIRED}s point in opposite directions, so a small "
                "p-value would not show a difference in one direction.",
            )
        case "negative-variance":
            return Diagnostic(
                code="negative-variance",
                message=f"The variance of {part} is estimated as negative: too few subjects are "
                "complete.",
                severity="warning",
            )
        case "separated":
            return build_separation_note(part)
    assert event.code == "constant"
    return Diagnostic(
        code="no-variation",
        message=f"Nothing varies or differs in {part}: the statistic is 0, and p is 1.",
    )


def check_skewness(
    pairs: PairedSample, method: str, p_value: float, alpha: float
) -> Iterator[Diagnostic]:
    """Report skewed data in a test of means; as a warning if the conclusion could depend on it."""
    if method == "little-jackknife":
        return
    samples = pairs.all_first, pairs.all_second, pairs.first - pairs.second
    if any(is_skewed(values, pairs.tolerance) for values in samples):
        is_small = pairs.counts[0] < _MIN_PAIRS_IF_SKEWED
        is_liberal = is_small and method not in _METHODS_ROBUST_TO_SKEWNESS
        yield Diagnostic(
            code="skewed-outcome",
            message="The data are clearly skewed, and tests of means can then reject too often in "
            "small samples.",
            remedies=[RANK_REMEDY],
            severity="warning" if is_liberal and is_borderline([p_value], alpha) else "note",
        )
