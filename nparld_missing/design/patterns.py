"""The one table of the column names, values and visit labels that the checks recognise.

To recognise another convention, add an alternative to a row.
"""

import re
from enum import Enum


def _build_word_pattern(alternatives: str) -> str:
    """Return a pattern that matches only where no letter adjoins it."""
    return rf"(?<![a-z])(?:{alternatives})(?![a-z])"


_CARRIED_FORWARD = r"(?<![a-z])m?[lbw]ocf|(?<![a-z])nocb|carr(?:y|ied)[\W_]*(?:forward|fwd|back)"


class NamePattern(Enum):
    """Each row lists alternative regular expressions. Matching ignores case."""

    # Names of columns, by the role that they suggest.
    SUBJECT_COLUMN = _build_word_pattern("id|subj(ect)?|patient|participant|animal|usubjid")
    CENTRE_COLUMN = _build_word_pattern(
        "(site|cent(er|re)|strat(um|a)|hospital|clinic|region|country)(id|no)?"
    )
    PERIOD_COLUMN = r"(?<![a-z])(a|tr)?(p[eé]riod(e|o|c|n)?|per|prd)[ _.]?(no|num|id)?$"
    PERIOD_FACTOR = "per|visit|time|phase|session|occasion|week|day|stage|order"
    VISIT_COLUMN = "vis|time|tpt|event|occasion|session|wave|period|phase|cycle"
    DATE_COLUMN = "date|time|day", "dt[cfm]?$|tmf$"
    PARAMETER_COLUMN = "^param|test(cd)?$", "measure$|outcome|variable|analyte"
    REPLICATE_COLUMN = "^(rep|trial|run|reading|attempt|measurement|sample)"
    ANALYSIS_FLAG_COLUMN = r"^anl\w*fl?n?$", "analy[sz]|(?<![a-z])(use|keep|select|includ|primary)"
    STATUS_COLUMN = (
        "status|state|outcome|event|reason|dispos|vital|fate|surviv|dropout",
        "dcdecod|dcs?reas",
    )
    DEATH_FLAG_COLUMN = r"(is|has)?[\W_]*(died|dead|death|deceased|dth)[\W_]*(fl|flag|yn)?"
    DEATH_DATE_COLUMN = r"dthdt[cm]?|(death|died)[\W_]*(date|on)|date[\W_]*of[\W_]*death"
    DEATH_TIME_COLUMN = (
        r"dthdy|(death|died)[\W_]*(day|week|month|time)s?",
        r"(day|week|month)s?[\W_]*(of|to)[\W_]*death|time[\W_]*of[\W_]*death",
    )
    CENSORING_FLAG_COLUMN = _build_word_pattern("cnsr|censored")
    REASON_COLUMN = "reason|dispos|drop.?out|withdr|discont|status|dcdecod|dcs?reas|reasnd|grund"
    GROUP_COLUMN = _build_word_pattern(
        "group|grp|arm|cohort|sex|gender|genotype|strain|species|gruppe|trt[pa]"
    )
    DEMOGRAPHIC_COLUMN = "^(sex|gender|race|name|initials|dob|birth.*)$"
    CDISC_PARAMETER_COLUMN = "^param(cd|n)?$|^[a-z]{2}test(cd)?$"
    POPULATION_COLUMN = (
        r"^(m?itt|fas|full?|saf(ety)?|pp(rot|s)?|rand|eff|enrl)[\W_]*(fl|fn|flag|pop(ulation)?|set)$",
        r"^(m?itt|fas|per[\W_]*protocol)$",
    )
    FULL_POPULATION = "^(m?itt|fas|ful)"
    SAVED_FILTER_COLUMN = r"filter_[$._]?|autofilter_*"
    COUNT_COLUMN = (
        r"_?(freq|frequency|counts?|n|num|number|cases|f?wgt|fweight|fw)_?",
        r"(n|no\.?|num|number|count)([\W_]*of)?[\W_]*(subjects|patients|cases|animals|people|obs)",
        "anzahl|h(ä|ae)ufigkeit|effectifs?|fr[eé](qu|cu)enc(e|ia)|aantal",
    )
    PROPORTION_COLUMN = "perc|pct|prop|prozent|%"
    BASELINE_COLUMN = "base|baseline|basval|baseval|bl|bsl"

    # Names and values of the columns that qualify a measurement: in CDISC, REDCap and elsewhere.
    UNIT_COLUMN = (
        r"(?:(?<=orres)|(?<=stres)|(?<=aval))u(?![a-z])",
        _build_word_pattern("units?|uom|(ma(ss|ß))?einheit|unit[ée]|unidad"),
    )
    UNIT_VALUE = (
        r".*[a-zµμ%\d] ?/ ?[a-zµμ\d].*|%|°? ?[cf]|celsius|fahrenheit|mm ?hg|k?pa|cm ?h2o|[mµμunp]m",
        r"[kmµμunp]?g|lbs?|pounds?|oz|(kilo)?grams?|[ck]?m|in(ch(es)?)?|ft|[dmµμu]?l|[mµμunp]?mol",
        r"m?s|sec(ond)?s?|min(ute)?s?|h(ou)?rs?|h|days?|weeks?|months?|years?|kcal|kj",
    )
    MEASUREMENT_SUFFIX = r"(?<=stres)[nc](?![a-z])", r"[\W_]+[a-z]*[\W_]*\d+$"
    ADAM_VALUE_COLUMN = "aval|chg"
    ORIGINAL_RESULT_COLUMN = "orres"
    CHECKBOX_COLUMN = r"___|\(choice="
    FORM_COLUMN = r"_complete(?![a-z])|^complete\?"
    INCOMPLETE_FORM = "0|incomplete"
    COMPLETE_FORM = "1|2|complete|unverified"
    VISIT_PREFIX = "[wvtdm]|wk|week|visit|day|month|year|time"
    SUMMARY_LEVEL = (
        _build_word_pattern(
            "mean|avg|average|median|total|sum|overall|max|minimum|maximum|worst|best|peak"
        ),
        _build_word_pattern(
            "nadir|range|sd|std|sem?|auc|slope|change|p?chg|cfb|diff|difference|delta|ratio"
        ),
        _build_word_pattern(
            "pct|percent|improvement|reduction|gain|responder|[lbw]ocf|mittel(wert)?|summe"
        ),
        # Beside a number, 'min' is a unit of time.
        r"^\D*" + _build_word_pattern("min") + r"\D*$",
    )

    # Names of outcomes that are derived from the baseline.
    CHANGE_OUTCOME = (
        "(?<![a-z])(p?chg|p?cfb|diff|delta|gain|loss|improv|reduc)|change",
        r"^(?-i:[I{]|log|np\.).*[-/]",
    )
    CHANGE_AFFIX = r"[\W_]*(p?chg|change|cfb|diff|delta)[\W_]*"
    RATIO_OUTCOME = "r2base|ratio|fold|relative|base|change|/"

    # Names of columns that hold imputed values, or that mark the rows with such values.
    IMPUTED_OUTCOME = _CARRIED_FORWARD, "imputed"
    NOT_IMPUTED_OUTCOME = r"(no[nt]?|un)[\W_]*(imputed|[lbw]ocf)"
    IMPUTATION_COLUMN = (
        "[lbw]ocf",
        _CARRIED_FORWARD,
        "imput(?:ed|ation|e)?|interpolat[a-z]*",
        r"^dtype$|deriv[a-z]*[\W_]*typ?e?",
        r"imp(?=[\W_]*f(?:l|lag)?$)",
    )
    NOT_IMPUTED_COLUMN = r"^(no[nt]|un)[\W_]*imput"
    POSSIBLE_IMPUTATION_COLUMN = _build_word_pattern(
        "imp|filled|carried|derived|estimated|replaced|substituted|missing"
    )
    OBSERVED_COLUMN = _build_word_pattern("observed|measured")
    GENERIC_NAME_PART = (
        _build_word_pattern(
            "is|was|not|non|un|a|f|fl|flg|flag|yn|ind|indicator|type|method|meth|rule|status"
        ),
        _build_word_pattern("in|by|used|row|record|data|val|value|outcome|score|response|result"),
        r"[\W_]",
    )
    GENERIC_OUTCOME = "|aval"

    # Values of such columns.
    YES_VALUE = "y|yes|true|t|1|x|ja|oui"
    SELECTED_VALUE = "1|true|visible|selected|ausgewählt|sélectionné|seleccionado"
    NO_VALUE = "n|no|false|f|0|nein|non"
    IMPUTED_VALUE = _CARRIED_FORWARD, "imput[a-z]*|interpolat[a-z]*"
    AVERAGED_VALUE = "^(av|mean|median)"
    OBSERVED_VALUE = (
        r"(no[nt]?|un|without)[\W_]*(imput|deriv|[lbw]ocf|carr|fill|interp).*",
        r"(as )?obs(erved)?([\W_].*)?|oc|actual|measured|original|raw|real|none|null|nan?|n/a|\W*",
    )
    UNASSIGNED_ARM = r"(not|un|non|pre)[\W_]*(yet )?(assign|random|alloc)[a-z]*", r"n/?a|\W+"

    # The steps of scales whose alphabetical order is the right one.
    SEVERITY_VALUE = "absent|mild|moderate|severe|very severe"
    IMPROVEMENT_VALUE = "better|no change|same|unchanged|worse"

    # Labels of visits, with single spaces in place of punctuation.
    TIME_UNIT = "week|wk|day|month|year|hour|minute|(?<![a-z])age|woche|monat"
    UNSCHEDULED_VISIT = (
        _build_word_pattern("(un|non ?|not )(sch[a-z]*|planned)|uns|usv|ad ?hoc|extra visit"),
        _build_word_pattern(
            "ungeplant[a-z]*|au(ss|ß)erplanm[a-zä]*|non programm[a-zé]*|no programad[ao]"
        ),
    )
    TERMINATION_VISIT = _build_word_pattern(
        "(early|premature) ?(term|disc|exit|end|stop|eot|eos)[a-z]*"
    )
    POSSIBLE_TERMINATION_VISIT = (
        _build_word_pattern(
            "et|etv|e t|ed|edv|ew|withdr[ae]w[a-z]*|discont[a-z]*|drop ?(ped )?outs?"
        ),
        _build_word_pattern("retriev[a-z]*|[a-z]*abbruch|vorzeitig[a-z]*|pr[eé]matur[a-zé]*"),
    )
    DERIVED_VISIT = (
        _build_word_pattern("[lbw]ocf|lov|carried forward"),
        _build_word_pattern("last (obs|avail|value|on ?treat|post ?base|non ?miss)[a-z]*"),
        _build_word_pattern("(any|min|max|worst|best)[a-z ]* (post ?baseline|on ?treatment)"),
        "^(minimum|maximum|worst|average|mean|overall)$",
    )
    FINAL_VISIT = _build_word_pattern(
        "end[a-z]*|eo[tsp]|final|last|exit|term[a-z]*|close ?out|completion"
    )
    ENDPOINT_VISIT = _build_word_pattern("end ?(point|punkt)")
    VISIT_CODE = r"7{2,}|8{2,}|9+[789]|9{2,}\d"

    def __init__(self, *alternatives: str) -> None:
        self.regex = re.compile("|".join(alternatives), re.IGNORECASE)

    def occurs_in(self, text: str) -> bool:
        return self.regex.search(text) is not None

    def matches(self, text: str) -> bool:
        """Return whether it matches the whole of `text`."""
        return self.regex.fullmatch(text) is not None


# Longer separators come first, so that of two forms that split alike, the one without leftover
# spaces is used.
_SEPARATORS = (" - ", " – ", " | ", " / ", ": ", ", ", "; ", "__", *"_-.:/|,; ", "")

COMPOUND_LABEL_FORMS = (
    "{visit} ({arm})",
    "{arm} ({visit})",
    *(f"{{arm}}{separator}{{visit}}" for separator in _SEPARATORS),
    *(f"{{visit}}{separator}{{arm}}" for separator in _SEPARATORS),
)
"""The forms of a label that contains both an arm and a visit."""

REDCAP_EVENT_FORMS = (
    (re.compile(r"( \(arm )\d+: .*\)$", re.IGNORECASE), "{{visit}}{}{{arm_number}}: {{arm}})"),
    (re.compile(r"(_arm_)\d+[a-z]?$", re.IGNORECASE), "{{visit}}{}{{arm}}"),
)
"""The suffixes of 'Week 4 (Arm 1: Placebo)' and 'week_4_arm_1', and their forms. The suffix's
group, as the file spells it, is formatted into the form."""
