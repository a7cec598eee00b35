"""Describe the public interface as plain data: names, signatures, flags, keys and tables.

`released.json` is this description of the last release, limited to the names that its user docs
show. To record a release, run `python tests/contract/interface_record.py > released.json` in a
checkout of it. Never regenerate the file to make a test pass.
"""

import contextlib
import inspect
import io
import json
import re
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import nparld_missing as package
from nparld_missing.cli import main

ROOT = Path(__file__).resolve().parents[2]
FORMULA = "score ~ group * time | subject"
RESAMPLE_COUNT = 9999

MISSING = np.nan
FIRST_VALUES = [12, 15, 11, 18, 14, 16, 13, 17, 10, 19, 12.5, 14.5, 9, 16.5, 13.5, 20, 11.5, 15.5]
SECOND_VALUES = [9, 16, 8, 13, 15.5, 14, 13.5, 18, 7.5, 15, 14, 11, 10.5, 12, 17, 8.5, 13, 10]
PAIRS = {
    "both arms": {
        "x": FIRST_VALUES + [MISSING] * 6,
        "y": SECOND_VALUES[:12] + [MISSING] * 6 + SECOND_VALUES[12:],
    },
    "one arm": {"x": FIRST_VALUES, "y": SECOND_VALUES[:12] + [MISSING] * 6},
}
PAIRED_CALLS = [
    *(("both arms", {"method": m}) for m in ("auto", "weighted-permutation", "rank", "kim")),
    *(("both arms", {"method": m}) for m in ("weighted-z", "lin-stivers", "complete-t")),
    *(("one arm", {"method": m}) for m in ("auto", "little", "little-bootstrap", "bootstrap")),
    *(("one arm", {"method": m}) for m in ("nct", "fisher-pooling", "npc")),
    *(
        ("both arms", {"method": "multiplication", "hypothesis": hypothesis})
        for hypothesis in ("mean", "effect", "shift", "distribution")
    ),
    *(("both arms", {"weight": weight}) for weight in ("observations", "subjects", 0.3)),
    *(("both arms", {"alternative": side}) for side in ("greater", "less")),
    ("both arms", {"margin": 3}),
]


def describe_parameters(function):
    """Return [name, kind], or [name, kind, default], in order. Annotations are not promised."""
    description = []
    for name, item in inspect.signature(function).parameters.items():
        default = [getattr(item.default, "__name__", repr(item.default))]
        description.append([name, item.kind.name, *default * (item.default is not item.empty)])
    return description


def list_public_names(instance):
    return [name for name in dir(instance) if not name.startswith("_")]


@cache
def build_instances():
    """Return one object of each class that the package returns."""
    trial = package.load_example()
    fit = package.rank_rm(FORMULA, trial, n_resamples=0)
    paired = package.paired_test(**PAIRS["both arms"], n_resamples=0)
    size = package.sample_size(
        times=2, shift=[[0, 0], [3, 3]], term="group", n_simulations=20, n_resamples=0, rng=0
    )
    return {
        "FactorialResult": fit,
        "FactorialResult.design": fit.design,
        "FactorialResult.missingness()": fit.missingness(),
        "PairedResult": paired,
        "SampleSizeResult": size,
        "SensitivityResult": fit.sensitivity("group", reference="placebo", deltas=[0]),
        "Summary": fit.summary(),
        "df.nparld": trial.nparld,
        "Analysis": package.Analysis(formula=FORMULA),
        "Comparison": fit.comparison,
    }


def describe_names():
    """Return the public names, the attributes of objects, and the bases of each exception."""
    description = {"package": sorted(package.__all__)}
    description |= {name: list_public_names(item) for name, item in build_instances().items()}
    for name in package.__all__:
        item = getattr(package, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            description[f"{name} is"] = [
                base.__name__ for base in item.__mro__ if base.__name__[0] != "_"
            ]
    return description


def describe_signatures():
    description = {name: getattr(package, name) for name in package.__all__}
    description = {name: item for name, item in description.items() if inspect.isfunction(item)}
    for owner, instance in build_instances().items():
        members = {
            f"{owner}.{name}": getattr(instance, name) for name in list_public_names(instance)
        }
        description |= {name: member for name, member in members.items() if callable(member)}
    return {name: describe_parameters(function) for name, function in description.items()}


def describe_flags():
    description = {}
    for command in ("", "demo", "run", "plan", "app"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([*command.split(), "--help"])
        # Only where an option is listed, not where another's help mentions it.
        listed = re.findall(r"^  (-\S.*?)(?:  |$)", text.getvalue(), re.MULTILINE)
        description[f"nparld {command}".strip()] = re.findall(r"(?<!\S)--?[\w-]+", " ".join(listed))
    return description


def to_json_value(value):
    if isinstance(value, tuple | list | np.ndarray):
        return [to_json_value(part) for part in value]
    if isinstance(value, dict):
        return {key: to_json_value(part) for key, part in value.items()}
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return float(f"{value:.12g}") if np.isfinite(value) else str(value)
    return value


def describe_table(frame, values=True):
    """Without `values`, only the layout: simulated numbers may differ between releases."""
    kind, frame = type(frame).__name__, pd.DataFrame(frame)
    return {
        "kind": kind,
        "index_names": list(frame.index.names),
        "index": to_json_value(list(frame.index)) if values else None,
        "columns": [
            {
                "name": to_json_value(name),
                "values": to_json_value(column.tolist()) if values else None,
            }
            for name, column in frame.items()
        ],
        "attrs": sorted(frame.attrs),
    }


def describe_fields(**fields):
    return describe_table(pd.DataFrame([fields]))


def describe_main_tables(fit):
    return {
        name: describe_table(getattr(fit, name)) for name in ("anova_table", "tests", "effects")
    }


def describe_follow_ups(trial):
    fit = package.rank_rm(FORMULA, trial, n_resamples=0)
    missingness, design = fit.missingness(), fit.design
    frames = {
        **{name: getattr(fit, name) for name in ("params", "bse", "pvalues")},
        "cov_params": fit.cov_params(),
        "conf_int": fit.conf_int(),
        "marginal_effects": fit.marginal_effects("time"),
        "contrast_matrix": fit.contrast_matrix("group:time"),
        "test_contrast": fit.test_contrast([[1, 0, 0, -1, -1, 0, 0, 1]]),
        "simple_effects": fit.simple_effects("group", "time"),
        "trend": fit.trend("time"),
        "trend by group": fit.trend("time", [0, 2, 4, 8], "group", "less"),
        "posthoc by time": fit.posthoc("group", "time", alternative="less"),
        "posthoc interaction": fit.posthoc("group:time"),
        "posthoc reference": fit.posthoc("time", None, "dunnett", 8),
        **{
            f"posthoc {kind}": fit.posthoc("time", contrast=kind)
            for kind in ("tukey", "dunnett", "sequential", "average")
        },
        **{f"tidy {name}": fit.tidy(name) for name in ("tests", "effects", "anova_table")},
        "missingness.cells": missingness.cells,
        "missingness.patterns": missingness.patterns,
        "design.observed": design.observed.head(3),
    }
    facts = describe_fields(
        nobs=fit.nobs,
        **{
            name: getattr(missingness, name) for name in ("occasions", "monotone", "dropout_pvalue")
        },
        **{n: getattr(design, n) for n in ("between", "within", "subject", "levels", "n_subjects")},
    )
    return (
        describe_main_tables(fit)
        | {name: describe_table(item) for name, item in frames.items()}
        | {"": facts}
    )


def describe_asymptotic_fit(analysis, formula, trial, **options):
    return describe_main_tables(analysis(formula, trial, n_resamples=0, **options))


def describe_resampled_fit(analysis, trial, **options):
    fit = analysis(FORMULA, trial, n_resamples=RESAMPLE_COUNT, rng=0, **options)
    return {"anova_table": describe_table(fit.anova_table), "tests": describe_table(fit.tests)}


def describe_paired_test(split, options, n_resamples):
    result = package.paired_test(**PAIRS[split], **options, n_resamples=n_resamples, rng=0)
    facts = {name: getattr(result, name) for name in ("method", "estimand", "estimate")}
    facts |= result.counts._asdict() | {"p_value": result.pvalue}
    if n_resamples:
        # Some primary statistics are made of resampled p-values.
        return {"": describe_fields(**facts), "tests": describe_table(result.tests)}
    with contextlib.suppress(package.DesignError):
        facts |= result.conf_int()._asdict()
    tables = {"tests": describe_table(result.tests), "tidy": describe_table(result.tidy())}
    return {"": describe_fields(**facts, statistic=result.statistic), **tables}


def describe_screen(trial):
    formula, outcomes = "~ group * time | subject", ["score", "sleep"]
    return {"": describe_table(package.screen(formula, trial, outcomes, n_resamples=0))}


def describe_data_functions(trial):
    wide = pd.DataFrame({"arm": ["a", "b"], "pre": [5, 7], "post": [3, np.nan]})
    return {
        "load_example": describe_table(trial.head(8)),
        "to_long": describe_table(wide.nparld.to_long(["pre", "post"])),
        "simulate_trial": describe_table(package.simulate_trial(4, rng=0), values=False),
        "power": describe_table(
            package.power(5, n_simulations=5, n_resamples=0, rng=0), values=False
        ),
        "sample_size": describe_table(build_instances()["SampleSizeResult"].curve, values=False),
    }


def describe_sensitivity(fit, **options):
    sensitivity = fit.sensitivity("group", reference="placebo", deltas=[0, 0.5], **options)
    tables = {
        "scenarios": describe_table(sensitivity.scenarios),
        "grid": describe_table(sensitivity.grid),
    }
    return tables | {"tipping_point": describe_fields(tipping_point=sensitivity.tipping_point)}


def describe_seeded_fit(analysis, trial, formula=FORMULA, **options):
    if analysis is not package.rank_mv:
        # The sensitivity analysis uses the fit's covariance, whose recorded default is this one.
        options = {"covariance": "pooled", **options}
    fit = analysis(formula, trial, n_resamples=999, rng=1, **options)
    tables = describe_main_tables(fit) | {"describe": describe_table(fit.describe())}
    tables["posthoc"] = describe_table(fit.posthoc("group", contrast="dunnett"))
    if "time" in fit.design.within:
        tables["trend"] = describe_table(fit.trend("group:time"))
    if analysis is package.rank_rm:
        tables["wins"] = describe_table(fit.win_probability("group"))
        lower = fit.win_probability("group", "time", reference="drug", better="lower")
        tables["wins by time"] = describe_table(lower)
    for name in ("strata", "clusters"):
        if getattr(fit, name) is not None:
            tables[name] = describe_table(getattr(fit, name))
    if "+" not in formula and "margin" not in options:
        tables |= describe_sensitivity(fit)
        tables |= {
            f"lower {k}": v for k, v in describe_sensitivity(fit, better="lower", at=8).items()
        }
    return tables


def list_seeded_examples(trial):
    """Return the examples that record the resampled p-values of one seed."""
    rank_rm, mean_rm = package.rank_rm, package.mean_rm
    number = pd.factorize(trial["subject"])[0]
    trial = trial.assign(age=30 + number * 7 % 23, site=number % 3, ward=number // 3)
    ends, both = trial[trial["time"].isin([0, 8])], "score + sleep ~ group * time | subject"
    mar = {"assume": "mar", "covariance": "pooled"}
    adjustments = {
        "plain": {"assume": "mcar"},
        "baseline": {"baseline": 0, "assume": "mcar"},
        "mar": mar,
        "by-group": {"assume": "mar", "covariance": "by-group"},
        "covariates": {"baseline": 0, "covariates": ["age", "C(site)"], **mar},
        "strata": {"baseline": 0, "strata": "site", "assume": "mcar"},
        "cluster": {"cluster": "ward", "assume": "mcar"},
        "margin": {"margin": 0.2, "better": "lower", "reference": "placebo", "assume": "mcar"},
    }
    calls = {
        f"seeded {analysis.__name__} {name}": partial(
            describe_seeded_fit, analysis, trial, **options
        )
        for analysis in (rank_rm, mean_rm)
        for name, options in adjustments.items()
    }
    return calls | {
        "seeded one visit": partial(describe_seeded_fit, rank_rm, ends, baseline=0, **mar),
        "seeded effect": partial(
            describe_seeded_fit, rank_rm, trial, baseline=0, hypothesis="effect", assume="mcar"
        ),
        "seeded mean_rm joint": partial(
            describe_seeded_fit, mean_rm, trial, both, baseline=0, assume="mcar"
        ),
        "seeded rank_mv": partial(describe_seeded_fit, package.rank_mv, trial, both),
        "seeded paired_test": partial(describe_paired_test, "both arms", {"method": "rank"}, 999),
        "seeded screen": partial(describe_seeded_screen, trial),
        "seeded events": partial(
            describe_file,
            "deaths.csv",
            "y ~ arm * visit | id",
            events=["died"],
            censoring="none",
            better="lower",
            assume="mcar",
        ),
        "seeded crossover": partial(
            describe_file, "crossover.csv", "y ~ trt | id", period="period"
        ),
        "plans": describe_power,
        "to_long by pattern": describe_pattern_reshape,
    }


def describe_file(name, formula, **options):
    data = package.read_data(ROOT / "tests" / "inputs" / name)
    fit = package.rank_rm(formula, data, n_resamples=999, rng=1, **options)
    wins = fit.win_probability(fit.comparison.factor)
    return describe_main_tables(fit) | {"wins": describe_table(wins)}


def describe_seeded_screen(trial):
    formula, outcomes = "~ group * time | subject", ["score", "sleep"]
    return {
        "": describe_table(
            package.screen(
                formula, trial, outcomes, baseline=0, assume="mar", covariance="pooled", rng=1
            )
        )
    }


def describe_power():
    plan = {"win_probability": 0.7, "lost": 0.2, "baseline": 1, "assume": "mar", "rng": 0}
    return {
        "": describe_table(package.power(12, n_simulations=3, n_resamples=0, **plan), values=False)
    }


def describe_pattern_reshape():
    wide = pd.DataFrame({"pain_w0": [5], "pain_w4": [3], "sleep_w0": [6], "sleep_w4": [8]})
    return {"": describe_table(wide.nparld.to_long(pattern="{outcome}_{week}"))}


def list_examples():
    """Return calls that describe their tables. Those named "resampled" have Monte Carlo error."""
    trial = package.load_example()
    ends, twice = trial[trial["time"].isin([0, 8])], pd.concat([trial, trial.iloc[::5]])
    rank_rm, mean_rm, rank_mv = package.rank_rm, package.mean_rm, package.rank_mv
    description = {
        "rank_rm": partial(describe_follow_ups, trial),
        "rank_rm effect": partial(
            describe_asymptotic_fit, rank_rm, FORMULA, trial, hypothesis="effect"
        ),
        "rank_rm unweighted": partial(
            describe_asymptotic_fit, rank_rm, FORMULA, trial, effect="unweighted"
        ),
        **{
            f"rank_rm replicates {unit}": partial(
                describe_asymptotic_fit, rank_rm, FORMULA, twice, replicates=unit
            )
            for unit in ("subjects", "observations")
        },
        "mean_rm": partial(describe_asymptotic_fit, mean_rm, FORMULA, trial),
        "rank_mv": partial(
            describe_asymptotic_fit, rank_mv, "score + sleep ~ group * time | subject", trial
        ),
        "rank_mv two conditions": partial(
            describe_asymptotic_fit, rank_mv, "score + sleep ~ time | subject", ends
        ),
        "screen": partial(describe_screen, trial),
        "data": partial(describe_data_functions, trial),
        "resampled rank_rm": partial(describe_resampled_fit, rank_rm, trial),
        "resampled mean_rm": partial(describe_resampled_fit, mean_rm, trial),
        "resampled mean_rm wild": partial(
            describe_resampled_fit, mean_rm, trial, resampling="wild"
        ),
    }
    for split, options in PAIRED_CALLS:
        name = f"paired_test, {split}, " + ", ".join(f"{k}={v}" for k, v in options.items())
        description[f"resampled {name}"] = partial(
            describe_paired_test, split, options, RESAMPLE_COUNT
        )
        if options.get("method") != "fisher-pooling":
            description[name] = partial(describe_paired_test, split, options, 0)
    return description | list_seeded_examples(trial)


def format_json(value, depth=0):
    """Return JSON with one line for each signature and table."""
    if not isinstance(value, dict) or "columns" in value:
        return json.dumps(value, allow_nan=False)
    lines = [
        f"{' ' * (depth + 1)}{json.dumps(k)}: {format_json(v, depth + 1)}" for k, v in value.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{' ' * depth}}}"


def list_documented_words():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    return {word for page in pages for word in re.findall(r"\w+", page.read_text("utf-8"))}


def describe_documented_interface():
    documented = list_documented_words()
    names = {
        owner: [name for name in members if owner.endswith(" is") or name in documented]
        for owner, members in describe_names().items()
    }
    signatures = {
        name: parameters
        for name, parameters in describe_signatures().items()
        if name.rpartition(".")[2] in documented
    }
    examples = {name: describe() for name, describe in list_examples().items()}
    return {
        "names": names,
        "signatures": signatures,
        "flags": describe_flags(),
        "examples": examples,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", package.InferenceWarning)
    print(format_json(describe_documented_interface()))
