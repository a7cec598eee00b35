"""Render reports, and parse the claims in conclusions, summaries and reports.

The wording that the tests depend on is in `SECTIONS` and `PATTERNS`. When a sentence is
reworded, change its pattern here and keep the order of its groups.
"""

import re
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from PIL import Image

SECTIONS = {
    "main": "Main result",
    "estimand": "Estimand",
    "subjects": "Subjects",
    "periods": "Values by sequence and period",
    "sensitivity": "Sensitivity",
    "omnibus": "Tests of",
    "posthoc": "Comparisons",
    "wins": "Win probabilit",
    "methods": "Methods",
    "references": "References",
    "appendix": "Appendix",
    "unrelated": "Results of other analyses",
    "call": "To repeat this analysis",
}

_NUMBER = r"(-?\d+(?:\.\d+)?)"
_INTERVAL = rf"\((\d+)% CI {_NUMBER} to {_NUMBER}"
_SIGNIFICANCE = "(was|was not) statistically significant"

PATTERNS = {
    # Direction and significance
    "arm-direction": r"[Tt]he (\w+) group did (better|worse) than the (\w+) group",
    "arm-order": r"(higher|lower) in the (\w+) group (?:\([^)]*\) )?than in the (\w+) group",
    "crossover-direction": r"Subjects did (better|worse) on \w+ under (\w+) than under (\w+)",
    "outcome-direction": r"Values of (\w+) tended to be (\w+) at (\w+) than at (\w+)",
    "paired-direction": r"([xy]) (is|tends to be) (larger|smaller) than ([xy])",
    "paired-tie": "neither condition is larger",
    "judgement": r"\b(?:better|worse|best|worst|favou?r\w*|superior|improv\w+|benefit\w*)\b",
    "visit": r"At ((?:time |week )?\w+),",
    "significant-count": r"Of the comparisons, (\w+) (?:was|were) statistically significant",
    "significance": _SIGNIFICANCE,
    "term-significance": rf"The (?:effect of )?(\w+(?: × \w+)*)(?: interaction)? {_SIGNIFICANCE}",
    "paired-significance": f"The difference between x and y {_SIGNIFICANCE}",
    "one-sided-significance": rf"one-sided test that x tends to be (\w+) than y {_SIGNIFICANCE}",
    "alternative": r"Alternative:? x tends to be (\w+) than y",
    "equivalence": rf"Equivalence, with margins of {_NUMBER} and {_NUMBER}, (was|was not) shown",
    "equivalence-null": rf"a mean difference outside {_NUMBER} and {_NUMBER}",
    "equivalence-alternative": rf"a difference between {_NUMBER} and {_NUMBER}",
    "non-inferior": r"non-inferior to the (\w+) group on (\w+) and the",
    "inconclusive": "does not rule out",
    "exploratory": "exploratory",
    # Estimates
    "win-probability": rf"The win probability was {_NUMBER} \(",
    "difference": rf"(\w+) minus (\w+), was {_NUMBER}",
    "interval": _INTERVAL,
    "interval-unit": r"was -?[\d.]+ (\w+) \(\d+% CI",
    "pvalue": rf"; p = {_NUMBER}",
    "adjusted-pvalue": rf"adjusted p = {_NUMBER}",
    "family-size": r"adjusted for these (\d+) comparisons",
    "permutation-pvalue": rf"the permutation test of (\w+) gave p = {_NUMBER}",
    "risk-difference": rf"risk difference, .*?was {_NUMBER} percentage points",
    "risk-margin": rf"(lower|higher) by {_NUMBER} percentage points",
    "arm-count": r"(\d+) of (\d+) \((\d+)%\) in the (\w+) group",
    "adjusted-estimate": rf"\| Adjusted \(main result\) \| {_NUMBER} \(",
    "unadjusted-estimate": rf"\| Unadjusted \| {_NUMBER} \(",
    "unadjusted-pvalue": rf"\| Unadjusted (?:\| [^|]+ )+?\| {_NUMBER} \|",
    "missing-count": r"(\d+) unobserved values? \((\d+)%\)",
    "analysed-count": r"(\d+) of (\d+) subjects \((\d+) had no value\)",
    "no-value-row": r"\| Without any value \| (\d+) [^|]*\| (\d+) [^|]*\| (\d+) ",
    "observed-row": r"Observed at time (\d+)[^|]*\| (\d+) [^|]*\| (\d+) ",
    # Definitions
    "win-definition": r"a subject in the (\w+) group has a (?:better \()?(higher|lower)\)? value",
    "relative-effect-definition": "a value from the cell exceeds one drawn from all cells",
    "two-condition-definition": r"Above ½, values tend to be larger at (\w+) than at (\w+)",
    "two-condition-axis": r"above ½: (\w+) tends to exceed (\w+)",
    "wins-axis": r"Probability of a (lower|higher) \w+, (\w+) vs (\w+)",
    "winning-direction": r"(lower|higher) values of (\w+)",
    "simple-probability": "That is the probability",
    "averaged-probability": "an average of the probability",
    "matched-factor": r"at the same level of (\w+)",
    "fixed-levels": r"these very levels of (\w+)",
    "carry-over": "carries over",
    "win-ratio-without-interval": "it has no interval",
    "all-values-used": "All available observations were used",
    "nothing-missing": "No value was missing",
    "dropout-check": "dropout check",
    "estimand-row": r"\| (Population|(?:Treatment c|C)onditions|Variable|Intercurrent events"
    r"|Population-level summary) \|([^|]*)",
    # Assumptions and cautions
    "caution": "^Caution: ",
    "assumed-reference": r"No control was named, so (?:the|group) (.+?)(?: group)? was taken",
    "reference-by-name": r"the (\w+) group \(taken as the control from its name\)",
    "last-visit": r"time (\d+), the last visit[,;]",
    "last-visit-any": "the last visit",
    "last-observed-visit": r"time (\d+), the last visit with any value",
    "assumed-direction": "as no direction was given",
    "rare-value": r"One of the two values of (\w+) is rare",
    "equal-level-weights": "equal weights",
    "after-baseline": "after the baseline",
    "conditional-trend": r"a trend only if its levels run (\w+), (\w+) and (\w+)",
    "conditional-order": r"order of the levels is right, the values at '(\w+)'",
    # Events
    "event-contribution": rf"Events decided {_NUMBER} points of those wins and {_NUMBER} of the",
    "wins-and-losses": rf"won {_NUMBER}% and lost {_NUMBER}%",
    "event-count": r"By week (\d+), the subjects with an event were (\d+) of (\d+)",
    "flow-events": r"(\d+) \((\d+)%\) had an event by week (\d+)",
    "flow-missing": r"(\d+) \((\d+)%\) had no value at week (\d+)",
    "missing-of-due": r"the data lacked (\d+) of (\d+) values",
    "censored-count": r"For (\d+) subjects? it is not known whether there was one",
    "measurement-time": r"It was measured at followup (\d+)",
    "death-as-dropout": "counts as a dropout",
    "shift": "typical difference",
    "unranked-events": r"events of the primary outcome are not ranked in (\w+)",
    # Strata and clusters
    "same-stratum": "in the same stratum",
    "stratum-weight": r"(\w+) \((\d+) subjects, weight (\d+)%\)",
    "strata-in-both-rows": "Both allow for the strata",
    "strata-adjustment": r"adjusted for the (\d+) strata of (\w+)",
    "strata-listed": r"the (\d+) largest of (\d+) strata",
    "nested-clusters": r"(\d+) clusters \(([^)]+)\), each within one group",
    "crossed-clusters": r"(\d+) clusters \((\w+)\), which span the levels of (\w+)",
    "cluster-sizes": r"(\w+): (\d+) clusters of (\d+) to (\d+) subjects",
    # Secondary outcomes
    "outcome-roles": r"The primary outcome is (\w+)\. The secondary outcomes are (\w+) and (\w+)",
    "fixed-sequence": "tested in the order given",
    "row-filter": r"from the rows where (\w+) is (\w+)",
    "secondary-filter-caution": r"Read this first, on (\w+)\W+The filter .*? dropped (\d+) rows",
    "secondary-filter-table": r"removed, for the secondary outcome (\w+)(.*)",
    # Sensitivity analysis
    "scenario-effect": r"“([^”]+)” (adds to|works against|reverses) that result",
    "scenario-stays-significant": r"“([^”]+)” works against that result, which stays significant",
    "scenario-harder-on": r"falls harder on the (\w+) group",
    "mar-significance": r"the difference is (significant|not significant)",
    "scenario-favours": r"in favour of the (\w+) group",
    "scenario-estimate": rf"\| (?:Missing at|Jump to|Worst) [^|]*\|[^|]*\| {_NUMBER} \(",
    "robust-to": r"robust to “([^”]+)”",
    "not-robust-to": r"does not hold under “([^”]+)”",
    "robustness-untested": "none of them shows that it is robust",
    "worst-rank": r"share the (lowest|highest) rank",
    "missing-in-arm": r"(\d+) of (\d+) subjects in the (\w+) group",
    "no-tipping-point": "no tipping point",
    "search-exhausted": "went as far as it can",
    "lost-beyond-search": "there the result is lost",
    "tipping-point": rf"tipping point is {_NUMBER} (\w+)",
    "tipping-in-units": rf"outcome's scale that is {_NUMBER}",
    "tipping-mean": rf"their mean \w+ would be {_NUMBER}",
    "predicted-mean": rf"in place of the predicted {_NUMBER}",
    "tipping-proportion": r"(\d+)% would then have",
    "unshifted-arm": r"left the missing values in the (\w+) group as predicted",
    "weakening-direction": r"(higher|lower) ones there would weaken the result too",
    # Follow-ups of another analysis
    "other-fit": "it comes from another fit",
    "other-reference": r"its control is (\w+), not (\w+)",
    "other-direction": r"(higher|lower) values win in it, not (higher|lower) ones",
    "other-visit": r"it is at time (\d+), not at time (\d+)",
    # Plans
    "plan-sequences": r"(\d+) subjects in sequence 1 and (\d+) in sequence 2",
    "plan-shift": rf"a shift of {_NUMBER}",
    "plan-period-effect": rf"a period effect of {_NUMBER}",
}

_TEMPORAL = re.compile(r"\b(last|after|trend|earlier|later|before|again|dropped out|faint)\b", re.I)
# The first four make a sentence conditional, and the others are not about time.
_NOT_TEMPORAL = re.compile(
    "in that order|if the order|in doubt|only if|whiskers reach the last|after adjustment", re.I
)


def normalize_whitespace(text):
    """Join wrapped lines, without the "!" that a summary puts before each line of a warning."""
    return " ".join(re.sub("(?m)^! ", "", str(text)).split())


def parse_claims(text, key):
    """Return the groups of each match of `PATTERNS[key]`, with numbers as floats."""

    def convert_group(group):
        return float(group) if re.fullmatch(_NUMBER, group) else group

    matches = re.findall(PATTERNS[key], normalize_whitespace(text))
    return [
        tuple(map(convert_group, match)) if isinstance(match, tuple) else convert_group(match)
        for match in matches
    ]


def has_claim(text, key):
    return bool(parse_claims(text, key))


def find_claim_index(text, key):
    """Return the offset of the first match in the normalized text; fail if there is none."""
    return re.search(PATTERNS[key], normalize_whitespace(text)).start()


def find_temporal_sentences(*texts):
    """Return the sentences that are true only if the order of the visits is known."""
    sentences = re.split(r"(?<=[.|]) ", normalize_whitespace(" ".join(map(str, texts))))
    return [text for text in sentences if _TEMPORAL.search(text) and not _NOT_TEMPORAL.search(text)]


def get_section(markdown, key):
    return re.search(rf"^## {SECTIONS[key]}.*?(?=^## |\Z)", markdown, flags=re.M | re.S)[0]


def get_text_before(markdown, key):
    return markdown[: markdown.index(f"## {SECTIONS[key]}")]


def parse_outcome_rows(markdown):
    """Return the cells of each row in the table of primary and secondary outcomes, by label."""
    rows = re.findall(r"^\| (.*), (primary|secondary) \|(.*)\|$", markdown, flags=re.M)
    return {(name, role): [cell.strip() for cell in row.split("|")] for name, role, row in rows}


def get_figure_texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def render_report(result, *, suffix="md", figures=None, **options):
    """Return a report's text, or all XML parts of a Word or Excel report.

    The figures are appended to `figures`, and are not rasterized, which is slow.
    """

    def save_placeholder(canvas, file, **_):
        if figures is not None:
            figures.append(canvas.figure)
        Image.new("1", (9, 9)).save(file, "png")

    with (
        tempfile.TemporaryDirectory() as directory,
        mock.patch.object(FigureCanvasAgg, "print_png", save_placeholder),
    ):
        path = result.report(Path(directory) / f"report.{suffix}", **options)
        if suffix in ("docx", "xlsx"):
            with zipfile.ZipFile(path) as archive:
                names = [name for name in archive.namelist() if name.endswith(".xml")]
                return "\n".join(archive.read(name).decode() for name in names)
        return path.read_text(encoding="utf-8")
