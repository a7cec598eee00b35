"""The speed cases. Calls have default settings, and sizes are groups × subjects × visits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..simulator import TrialModel
from .timing import Case, Workload

_TABLES = "result = fit({}); result.anova_table, result.effects"
_WINS = "; result.win_probability('group', 'time')"
_SCREEN = "nm.screen('~ ' + model.design_formula, data, model.outcome_names, rng=0)"
_SINGLE_CALLS = (
    "for name in model.outcome_names:\n"
    "    nm.rank_rm(f'{name} ~ {model.design_formula}', data, rng=0).anova_table"
)
_PAIRS = "nm.paired_test(model.formula, data, rng=0).tests"
_DROPOUT = (0.07, 0.07)


def define_model(size: int, visit_count: int, group_count: int = 2, **fields: Any) -> TrialModel:
    """Return a model that has 20% intermittent missing values, unless `fields` say otherwise."""
    return TrialModel((size,) * group_count, visit_count, **{"intermittent": 0.2, **fields})


def define_fit(model: TrialModel, options: str = "", follow_up: str = "") -> Workload:
    """Return a fit from the data frame to its tables. `options` are keywords as Python code."""
    return Workload(_TABLES.format(options) + follow_up, model)


def define_plan(function: str, arguments: str) -> Workload:
    return Workload(f"nm.{function}({arguments}, win_probability=0.64, rng=1)")


def define_mixed_anova(size: int, visit_count: int) -> Workload:
    statement = "pingouin.mixed_anova(data, 'y', 'time', 'id', 'group')"
    return Workload(statement, define_model(size, visit_count, intermittent=0), "import pingouin")


def define_product(subject_count: int, column_count: int) -> Workload:
    """Return the product of 9,999 sign vectors and the scores, which bounds any wild bootstrap."""
    setup = (
        f"signs = rng.choice([-1.0, 1.0], (9999, {subject_count}))\n"
        f"scores = rng.normal(size=({subject_count}, {column_count})); sums = signs @ scores"
    )
    return Workload("np.matmul(signs, scores, out=sums)", setup=setup)


def compare_with_release(description: str, workload: Workload, **changes: Any) -> Case:
    """Return a case whose baseline is `workload`, with `changes`, in the last release."""
    return Case(
        description, workload, "the last release", replace(workload, is_release=True, **changes)
    )


def compare_with_mcar(description: str, model: TrialModel) -> Case:
    mar, mcar = (define_fit(model, f"assume={assume!r}") for assume in ("mar", "mcar"))
    return Case(description, mar, '`assume="mcar"`', mcar, 3)


def compare_with_plain_trial(description: str, **fields: Any) -> Case:
    """Return a case that adds `fields` to `_TRIAL`, with win probabilities."""
    workload, baseline = (
        define_fit(model, "", _WINS) for model in (replace(_TRIAL, **fields), _TRIAL)
    )
    return Case(f"{description}, 2 × 5,000 × 4", workload, "the trial without", baseline, 3)


def compare_with_pandas(
    description: str, model: TrialModel, file_format: str, path: str, options: str = ""
) -> Case:
    """Return a case of `read_data`. `file_format` completes the names of pandas' functions."""
    setup = f"data.round(4).to_{file_format}({path!r}, index=False)"
    baseline = Workload(f"pd.read_{file_format}({path!r}{options})", model, setup)
    return Case(
        description, Workload(f"nm.read_data({path!r})", model, setup), "pandas", baseline, 3
    )


_LARGE = define_fit(define_model(5000, 8))
_LARGE_BASELINE = define_fit(define_model(5000, 8, has_baseline=True))
_TRIAL = define_model(5000, 4, intermittent=0, dropout=_DROPOUT, has_baseline=True)
_CROSSOVER = define_model(5000, 1, intermittent=0.1, sequences=("AB", "BA"))
_MANY_GROUPS = define_model(10, 4, 40, intermittent=0)
_SCREEN_MODEL = define_model(45, 2, outcome_count=500)
_JOINT_MODEL = define_model(500, 2, 1, outcome_count=10)
_PAIRS_MODEL = define_model(60, 2, 1, intermittent=0.3)
_FILE_MODEL = define_model(125_000, 4)
_WORKBOOK_MODEL = define_model(2500, 5, outcome_count=37)

_ANTIDEPRESSANT_FIT = (
    "result = nm.rank_rm('HAMDTL17 ~ THERAPY * VISIT | PATIENT', data, covariates='BASVAL', "
    "reference='PLACEBO', better='lower', rng=0{})"
)
_ANTIDEPRESSANT_TABLES = (
    "\nresult.anova_table, result.effects, result.win_probability('THERAPY', 'VISIT')"
)
_ANTIDEPRESSANT = Workload(
    _ANTIDEPRESSANT_FIT.format("") + _ANTIDEPRESSANT_TABLES, reference_data="antidepressant.csv"
)
_MIXED_MODEL = replace(
    _ANTIDEPRESSANT,
    setup="from statsmodels.formula.api import mixedlm",
    statement="mixedlm('HAMDTL17 ~ BASVAL + THERAPY * C(VISIT)', data, groups='PATIENT').fit()",
)
_PERMUTATION_TEST = Workload(
    "stats.permutation_test(rng.normal(size=(2, 25)), lambda x, y, axis: "
    "stats.ttest_ind(x, y, axis=axis, equal_var=False).statistic, vectorized=True)",
    setup="from scipy import stats",
)
_WIN_POWER = define_plan("power", "60, term='win_probability'")
_ADJUSTED_PLAN = "lost=0.2, baseline=1, assume='mar', term='win_probability'"

CASES: Mapping[str, Case] = frozendict(
    {
        "fit-small": Case(
            "`rank_rm`, 2 × 86 × 3",
            define_fit(define_model(86, 3)),
            "pingouin",
            define_mixed_anova(86, 3),
            31,
        ),
        "fit-all-tests": Case(
            "`tests`, 2 × 20 × 8",
            Workload("fit().tests", define_model(20, 8)),
            "pingouin",
            define_mixed_anova(20, 8),
            31,
        ),
        "fit-visits": Case(
            "`rank_rm`, 2 × 30 × 100",
            define_fit(define_model(30, 100)),
            "pingouin",
            define_mixed_anova(30, 100),
        ),
        "fit-large": Case(
            "`rank_rm`, 2 × 5,000 × 8", _LARGE, "the product", define_product(10_000, 8)
        ),
        "fit-growth": Case(
            "`rank_rm`, 2 × 50,000 × 8",
            define_fit(define_model(50_000, 8)),
            "2 × 5,000 × 8",
            _LARGE,
            3,
        ),
        "fit-summary": compare_with_release(
            "`summary()`, 200 × 5 × 4",
            Workload("fit().summary().as_text()", define_model(5, 4, 200, intermittent=0)),
        ),
        "fit-permutation": Case(
            "`mean_rm` by permutation, 2 × 200 × 4",
            define_fit(define_model(200, 4), "'mean_rm', resampling='permutation'"),
            "the parametric bootstrap",
            define_fit(define_model(200, 4), "'mean_rm'"),
        ),
        "trial-release": compare_with_release(
            "The antidepressant trial, with win probabilities",
            _ANTIDEPRESSANT,
            statement=_ANTIDEPRESSANT_FIT.format(", assume='mar'") + _ANTIDEPRESSANT_TABLES,
        ),
        "trial-mixed-model": Case(
            "The antidepressant trial, with win probabilities",
            _ANTIDEPRESSANT,
            "MixedLM",
            _MIXED_MODEL,
        ),
        "trial-sensitivity": Case(
            "Its sensitivity analysis",
            replace(
                _ANTIDEPRESSANT, setup=_ANTIDEPRESSANT.statement, statement="result.sensitivity()"
            ),
            "that trial",
            _ANTIDEPRESSANT,
        ),
        "trial-large": Case("A baseline, 2 × 5,000 × 8", _LARGE_BASELINE, "no baseline", _LARGE, 3),
        "trial-growth": Case(
            "A baseline, 2 × 50,000 × 8",
            define_fit(define_model(50_000, 8, has_baseline=True)),
            "2 × 5,000 × 8",
            _LARGE_BASELINE,
            3,
        ),
        "diary-50": compare_with_mcar('`"mar"`, 2 × 100 × 50', define_model(100, 50)),
        "diary-50-large": compare_with_mcar('`"mar"`, 2 × 300 × 50', define_model(300, 50)),
        "diary-84": compare_with_mcar('`"mar"`, 2 × 100 × 84', define_model(100, 84)),
        "design-events": compare_with_plain_trial("Deaths", mortality=0.07),
        "design-strata": compare_with_plain_trial("5 strata", stratum_count=5),
        "design-many-strata": compare_with_plain_trial("90 strata", stratum_count=90),
        "design-clusters": compare_with_plain_trial("Clusters of 4", cluster_sizes=(4,)),
        "design-crossover": Case(
            "A crossover of 10,000",
            define_fit(_CROSSOVER),
            "`period=None`",
            define_fit(_CROSSOVER, "period=None"),
        ),
        "posthoc": Case(
            "Tukey's family, 40 × 10 × 4",
            Workload("result.posthoc('group')", _MANY_GROUPS, "result = fit()"),
            "the fit",
            define_fit(_MANY_GROUPS),
        ),
        "pairs": Case(
            "`paired_test`, 60 subjects",
            Workload(_PAIRS, _PAIRS_MODEL),
            "SciPy",
            _PERMUTATION_TEST,
            31,
        ),
        "pairs-large": compare_with_release(
            "`paired_test`, 100,000 subjects", Workload(_PAIRS, define_model(100_000, 2, 1))
        ),
        "screen-product": Case(
            "`screen`, 500 outcomes of 2 × 45 × 2",
            Workload(_SCREEN, _SCREEN_MODEL),
            "the product",
            define_product(90, 4 * 500),
        ),
        "screen-loop": Case(
            "`screen`, 500 outcomes of 2 × 45 × 2",
            Workload(_SCREEN, _SCREEN_MODEL),
            "single calls",
            Workload(_SINGLE_CALLS, _SCREEN_MODEL),
            3,
        ),
        "screen-growth": Case(
            "`screen`, 5,000 outcomes",
            Workload(_SCREEN, replace(_SCREEN_MODEL, outcome_count=5000)),
            "500 outcomes",
            Workload(_SCREEN, _SCREEN_MODEL),
            3,
        ),
        "multivariate": Case(
            "`rank_mv`, 10 outcomes of 500 pairs",
            Workload("fit('rank_mv').anova_table", _JOINT_MODEL),
            "single calls",
            Workload(_SINGLE_CALLS, _JOINT_MODEL),
        ),
        "plan-release": compare_with_release("`power` of the win test, 60 a group", _WIN_POWER),
        **{
            f"plan-{name}": Case(
                f"`power` {description}",
                define_plan("power", f"60, {arguments}"),
                "that of the win test",
                _WIN_POWER,
                3,
            )
            for name, description, arguments in (
                ("interaction", "of the interaction", "term='group:time'"),
                ("deaths", "with deaths", "term='win_probability', deaths=0.2"),
                ("clusters", "with clusters", "term='win_probability', cluster_size=10, icc=0.05"),
                ("baseline", "with a baseline and dropout", _ADJUSTED_PLAN),
            )
        },
        "plan-search": Case(
            "`sample_size` with a baseline and dropout",
            define_plan("sample_size", _ADJUSTED_PLAN),
            "`power` at 80 a group",
            define_plan("power", f"80, {_ADJUSTED_PLAN}"),
            3,
        ),
        "plan-visits": Case(
            "The same with 13 visits",
            define_plan("sample_size", f"times=13, {_ADJUSTED_PLAN}"),
            "12 visits",
            define_plan("sample_size", f"times=12, {_ADJUSTED_PLAN}"),
            3,
        ),
        "import": Case(
            "`import nparld_missing`",
            Workload("run_python('import nparld_missing')"),
            "`import pandas, formulaic`",
            Workload("run_python('import pandas, formulaic')"),
        ),
        "report": compare_with_release(
            "An HTML report of a trial, 2 × 50 × 4",
            Workload(
                "fit(assume='mar', reference=0, better='lower').report('report.html')",
                replace(_TRIAL, sizes=(50, 50)),
            ),
        ),
        "read-csv": compare_with_pandas("A million rows of CSV", _FILE_MODEL, "csv", "data.csv"),
        "read-xlsx": compare_with_pandas(
            "A sheet of 25,000 × 40", _WORKBOOK_MODEL, "excel", "data.xlsx", ", engine='calamine'"
        ),
    }
)
