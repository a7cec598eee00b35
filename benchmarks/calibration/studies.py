"""The simulation studies, each a list of settings. docs/validation.md reports their results."""

from collections.abc import Mapping
from itertools import permutations, product
from typing import Any

import numpy as np

from ..simulator import Array, Matrix, TrialModel
from .trial import Setting

type Fields = Mapping[str, Any]
"""Fields of `TrialModel`."""

NORMAL: Fields = {}
LOGNORMAL: Fields = {"scale": "lognormal"}
FOUR_POINT: Fields = {"scale": "four-point"}
FLOOR: Fields = {"scale": "floor"}
RARE: Fields = {"scale": "risk 10%"}
CLAYTON: Fields = {"errors": "Clayton"}
EXPONENTIAL: Fields = {"errors": "exponential"}
ORDINAL: Fields = {"errors": "triangular", "scale": "four-interval"}

COMPLETE: Fields = {}
INTERMITTENT: Fields = {"intermittent": 0.2}
RANDOM_DROPOUT: Fields = {"dropout": (0.12, 0.12)}
DROPOUT: Fields = {"dropout": (0.02, 0.3)}
ONE_ARM_DROPOUT: Fields = {**DROPOUT, "dropout_groups": "first"}

ONE_VISIT: Fields = {"visit_count": 1}
BASELINE: Fields = {"has_baseline": True}
STRATA: Fields = {"stratum_count": 3}
CLUSTERS: Fields = {"cluster_sizes": (10,)}
UNEQUAL_CLUSTERS: Fields = {"cluster_sizes": (3, 7, 11, 16, 20, 25)}
DEATHS: Fields = {"mortality": 0.1}
SPREAD: Fields = {"spread": 3}
UNEQUAL_CORRELATIONS: Fields = {"correlation": (0.2, 0.8)}

DEFAULT_TESTS = ("terms", "win_family", "group_family", "assumption")
MCAR: Mapping[str, Any] = {"assume": "mcar"}


def define(
    measures: tuple[str, ...],
    sizes: tuple[int, ...],
    *parts: Fields,
    test: str = "rank",
    trial_count: int = 2000,
    **options: Any,
) -> Setting:
    """Return the setting whose model has the fields of all `parts`. `options` go to the test."""
    fields = {name: value for part in parts for name, value in part.items()}
    return Setting(TrialModel(sizes, **fields), measures, test, frozendict(options), trial_count)


def _to_matrix(array: Array) -> Matrix:
    return tuple(map(tuple, array.round(12).tolist()))


def _compute_lags(visit_count: int) -> Array:
    return abs(np.subtract.outer(range(visit_count), range(visit_count)))


def define_pairs(
    counts: tuple[int, int, int],
    correlation: float,
    *parts: Fields,
    variance: float = 1,
    measures: tuple[str, ...] = ("terms",),
    **options: Any,
) -> Setting:
    """Return a paired test of `counts` pairs, first values and second values."""
    covariance = correlation * variance**0.5
    fields = {
        "visit_count": 2,
        "covariance": _to_matrix(np.array([[1, covariance], [covariance, variance]])),
        "patterns": tuple(zip(counts, ("11", "10", "01"), strict=True)),
    }
    return define(measures, (sum(counts),), fields, *parts, test="paired", **options)


# Default calls. Each list samples the cross of sizes, scales, missingness and designs.

_NULL_SETTINGS = [
    define(DEFAULT_TESTS, *row)
    for row in (
        ((10, 30), FLOOR),
        ((3, 3), ONE_VISIT),
        ((20, 20), DROPOUT),
        ((100, 100), DROPOUT),
        ((40, 40), ONE_ARM_DROPOUT),
        ((12, 100), BASELINE, ONE_ARM_DROPOUT),
        ((10, 30), FLOOR, BASELINE, DROPOUT),
        ((20, 60), RARE, BASELINE, ONE_ARM_DROPOUT),
        ((20, 60), RARE, ONE_VISIT),
        ((20, 60), RARE, INTERMITTENT),
        ((10, 30), FOUR_POINT, ONE_ARM_DROPOUT),
        ((30, 10), DROPOUT),
        ((3, 3),),
        ((3, 9), FOUR_POINT),
        ((3, 9), BASELINE),
        ((5, 5), FOUR_POINT, INTERMITTENT),
        ((5, 15), FLOOR, INTERMITTENT),
        ((6, 6), BASELINE, DROPOUT),
        ((6, 18), LOGNORMAL, BASELINE, INTERMITTENT),
        ((6, 12, 12), INTERMITTENT),
        ((10, 10), BASELINE, ONE_ARM_DROPOUT),
        ((10, 10), RARE, BASELINE),
        ((10, 30), FLOOR, BASELINE),
        ((20, 20), FOUR_POINT, BASELINE, DROPOUT),
        ((50, 150), FLOOR, ONE_ARM_DROPOUT),
        ((100, 100), RARE, DROPOUT),
        ((100, 300), FOUR_POINT, BASELINE, ONE_ARM_DROPOUT),
        ((300, 300), CLAYTON, ONE_ARM_DROPOUT),
        ((11, 33), RARE, BASELINE, DROPOUT),
    )
]

# Deaths accumulate over the visits, so with them the null hypothesis of time is false.
_DESIGN_SETTINGS = [
    define(DEFAULT_TESTS, *row)
    for row in (
        ((30, 30), STRATA, BASELINE, ONE_ARM_DROPOUT),
        ((15, 45), STRATA, FLOOR, BASELINE, DROPOUT),
        ((15, 45), STRATA, RARE, INTERMITTENT),
        ((60, 60), CLUSTERS, BASELINE, ONE_ARM_DROPOUT),
        ((82, 82), UNEQUAL_CLUSTERS, FOUR_POINT, DROPOUT),
        ((60, 180), CLUSTERS, FLOOR, BASELINE),
        ((60, 60), CLUSTERS, RARE),
        ((40, 120), CLUSTERS, INTERMITTENT),
        ((20, 20), DEATHS, BASELINE, DROPOUT),
        ((10, 30), DEATHS, FLOOR),
        ((20, 60), DEATHS, FOUR_POINT, BASELINE, {"censoring": 0.3}),
    )
]

_MEAN_SETTINGS = [
    define(("terms", "group_family"), *row, test="mean")
    for row in (
        ((3, 3), ONE_VISIT),
        ((10, 30), LOGNORMAL),
        ((10, 30), FLOOR, INTERMITTENT),
        ((10, 30), SPREAD, INTERMITTENT),
        ((20, 20), BASELINE, ONE_ARM_DROPOUT),
    )
]

_UNEQUAL_SETTINGS = [
    define((*DEFAULT_TESTS, "effect_intervals"), *row)
    for row in (
        ((10, 10), SPREAD),
        ((10, 30), SPREAD),
        ((10, 30), SPREAD, INTERMITTENT),
        ((30, 10), SPREAD, INTERMITTENT),
        ((10, 30), SPREAD, BASELINE, ONE_ARM_DROPOUT),
        ((10, 20, 20), SPREAD, INTERMITTENT),
        ((30, 90), SPREAD, BASELINE, DROPOUT),
        ((50, 50), UNEQUAL_CORRELATIONS, BASELINE, ONE_ARM_DROPOUT),
        ((300, 300), UNEQUAL_CORRELATIONS, BASELINE, ONE_ARM_DROPOUT),
    )
]

_COVERAGE_SETTINGS = [
    *(
        define(("win", "win_interval"), sizes, {"effect": effect}, *parts)
        for sizes, effect, *parts in (
            ((10, 30), 2.87, SPREAD, ONE_VISIT),
            ((30, 30), 2.33, ONE_VISIT),
            ((10, 10), 1, BASELINE, DROPOUT),
            ((10, 30), 0.8, FLOOR, INTERMITTENT),
            ((30, 10), -0.35, {"scale": "binary"}, ONE_VISIT),
            ((20, 60), 0.5, RARE, BASELINE),
            ((20, 20), 0.8, FOUR_POINT, BASELINE, ONE_ARM_DROPOUT),
            ((30, 30), 0.5, STRATA, BASELINE),
            ((60, 60), 0.5, CLUSTERS, BASELINE),
        )
    ),
    define(
        ("win", "win_interval", "win_ratio_interval"),
        (20, 20),
        DEATHS,
        BASELINE,
        {"effect": 0.5, "hazard_ratio": 2.5},
    ),
    *(
        define(("effect_intervals",), *row)
        for row in (
            ((10, 10), BASELINE, DROPOUT),
            ((10, 30), FOUR_POINT, INTERMITTENT),
            ((10, 30), FLOOR),
            ((20, 60), RARE),
        )
    ),
]

_POWER_MODELS = (
    ((10, 10), {"effect": 1.2}),
    ((10, 10), {"effect": 1.2}, BASELINE, RANDOM_DROPOUT),
    ((20, 20), {"effect": 0.85}, INTERMITTENT),
    ((20, 20), {"effect": 0.85}, BASELINE, DROPOUT),
    ((50, 50), {"effect": 0.55}, BASELINE, RANDOM_DROPOUT),
)
_PAIRED_POWER_MODELS = (
    ((10, 10, 0), 0.5, {"effect": 0.7}),
    ((10, 40, 0), 0.5, {"effect": 0.7}),
    ((30, 10, 0), 0.5, {"effect": 0.4}),
)

_PAIRED_SETTINGS = [
    define_pairs(counts, correlation, errors, variance=variance)
    for counts in ((10, 10, 0), (10, 40, 0), (30, 10, 0), (10, 10, 10))
    for errors, correlation, variance in (
        (NORMAL, 0.5, 1),
        (EXPONENTIAL, 0.5, 1),
        (EXPONENTIAL, 0.9, 1),
        (EXPONENTIAL, 0.5, 2),
        (EXPONENTIAL, 0.9, 2),
        (LOGNORMAL, 0.5, 1),
        (FLOOR, 0.5, 1),
    )
]

# Violated assumptions, and options that replace a default.

_FAILURE_SETTINGS = [
    define(("terms", "win"), (100, 100), BASELINE, ONE_ARM_DROPOUT, {"is_mnar": True}),
    define(("terms", "win"), (60, 60), CLUSTERS, BASELINE, cluster=None),
    define(("terms", "win"), (20, 20), DEATHS, BASELINE, {"censoring": 0.8}),
    define(("terms", "win"), (100, 100), DROPOUT, **MCAR),
    define(
        ("terms", "win"),
        (300, 300),
        UNEQUAL_CORRELATIONS,
        BASELINE,
        ONE_ARM_DROPOUT,
        covariance="pooled",
    ),
    define(("terms", "win_family", "group_family"), (6, 12), SPREAD),
]

_THREE_TREATMENTS = tuple(map("".join, permutations("ABC")))
_CROSSOVERS: list[tuple[tuple[int, ...], Fields]] = [
    *(
        ((first, second), {"sequences": ("AB", "BA")})
        for first, second in ((3, 3), (6, 6), (8, 4), (30, 10), (10, 2))
    ),
    ((2,) * 6, {"sequences": _THREE_TREATMENTS}),
    ((2, 3, 4, 5, 6, 7), {"sequences": _THREE_TREATMENTS}),
    ((2,) * 6, {"sequences": tuple(sequence[:2] for sequence in _THREE_TREATMENTS)}),
    ((6, 6), {"sequences": ("ABB", "BAA")}),
]
_CROSSOVER_SETTINGS = [
    *(
        define(measures, sizes, design, ONE_VISIT, scale, effect, test=test)
        for (sizes, design), scale in product(_CROSSOVERS, (NORMAL, LOGNORMAL, FOUR_POINT))
        for test, measures, effect in (
            ("rank", ("terms", "win"), {}),
            ("rank", ("win_interval",), {"effect": 0.6}),
            ("mean", ("terms",), {}),
        )
    ),
    *(
        define(
            ("terms",),
            (30, 10),
            {"sequences": ("AB", "BA"), "carry_over": 0.3},
            ONE_VISIT,
            test=test,
        )
        for test in ("rank", "mean")
    ),
    *(
        define(
            ("difference_interval",),
            sizes,
            design,
            ONE_VISIT,
            LOGNORMAL,
            {"effect": 0.6},
            test="mean",
        )
        for sizes, design in _CROSSOVERS
        if len(sizes) == 2
    ),
]

_PERMUTATION_SETTINGS = [
    define(
        ("terms",),
        sizes,
        {"visit_count": visit_count, "spread": spread, "intermittent": missing},
        errors,
        test="mean",
        resampling="permutation",
    )
    for sizes, visit_count, spread in (
        ((5, 5), 4, 1),
        ((10, 10), 4, 1),
        ((20, 20), 8, 1),
        ((10, 20), 4, 3),
    )
    for errors, missing in product((NORMAL, EXPONENTIAL), (0, 0.1, 0.3))
]

_NESTED_SETTINGS = [
    define(("terms",), (6,) * len(nesting), {"nesting": nesting}, ONE_VISIT, errors, **options)
    for nesting, errors in product(
        ((0, 0, 0, 1, 1, 1), (0, 0, 1, 1, 1, 1, 1)), (NORMAL, EXPONENTIAL)
    )
    for options in ({}, {"test": "mean"})
]

_FOLLOW_UP_SETTINGS = [
    *(
        define(("visit_families", "trends"), (size,) * 3, INTERMITTENT, test=test)
        for size, test in product((6, 10, 20), ("rank", "mean"))
    ),
    *(
        define(("terms",), (20, 20), {"max_replicates": 4}, INTERMITTENT, replicates=replicates)
        for replicates in ("subjects", "observations")
    ),
]

_ASYMPTOTIC_SETTINGS = [
    define(("visit_families",), (size,) * 3, INTERMITTENT, test=test, n_resamples=0, **MCAR)
    for size, test in product((6, 10, 20), ("rank", "mean"))
]

# The studies of the papers whose tests the package implements.

_PAPER_MODELS: list[Fields] = [
    {"visit_count": count, **fields}
    for count in (4, 8)
    for fields in (
        *(
            {"intermittent": missing, **scale, **dependence}
            for missing, scale in product((0.1, 0.3), (NORMAL, LOGNORMAL))
            for dependence in (
                {},
                {"correlation": 0},
                {"covariance": _to_matrix(1 - _compute_lags(count) / count)},
            )
        ),
        *({"intermittent": missing, **ORDINAL} for missing in (0.1, 0.3)),
        *({"mar_mechanism": mechanism} for mechanism in (1, 2)),
    )
]
_PAPER_SETTINGS = [
    define(("statistics",), sizes, fields, trial_count=5000, **MCAR)
    for sizes, fields in product(((5, 5), (10, 10), (10, 20), (20, 20)), _PAPER_MODELS)
]

_PAIRED_METHOD_SETTINGS = [
    define_pairs(counts, correlation, errors, variance=variance, trial_count=5000, method=method)
    for methods, unpaired_counts in (
        (("weighted-permutation", "multiplication", "rank"), (10, 10)),
        (("bootstrap", "little-bootstrap", "rank"), (10, 0)),
    )
    for method, counts in product(methods, ((10, *unpaired_counts), (30, *unpaired_counts)))
    for errors, variance, correlation in product((NORMAL, EXPONENTIAL), (1, 2), (-0.5, 0.5, 0.9))
]

_UNPAIRED_GAIN_SETTINGS = [
    define_pairs(
        counts, correlation, {"effect": round(0.5 * (2 - 2 * correlation) ** 0.5, 3)}, method=method
    )
    for counts in ((20, 3, 3), (20, 30, 30), (20, 3, 0), (20, 40, 0))
    for correlation, method in product((0.2, 0.5, 0.9), ("auto", "complete-t"))
]


def _define_multivariate_pairs(
    counts: tuple[int, int, int],
    outcome_count: int,
    correlations: tuple[float, float, float],
    variance: float,
    part: Fields,
) -> Setting:
    """`correlations` are within the first condition, within the second, and across them."""
    first, second, across = correlations
    matrix = np.kron([[first, across], [across, second]], np.ones((outcome_count, outcome_count)))
    np.fill_diagonal(matrix, 1)
    deviations = np.sqrt([1, variance]).repeat(outcome_count)
    masks = ("".join(bit * outcome_count for bit in mask) for mask in ("11", "10", "01"))
    fields = {
        "visit_count": 2,
        "outcome_count": outcome_count,
        "covariance": _to_matrix(matrix * np.outer(deviations, deviations)),
        "patterns": tuple(zip(counts, masks, strict=True)),
    }
    return define(
        ("statistics",), (sum(counts),), fields, part, test="multivariate", trial_count=5000
    )


_WEAK, _NEGATIVE, _STRONG = (0.1, 0.1, 0.1), (-0.1, -0.1, -0.1), (0.1, 0.9, 0.5)
_ROUNDED: Fields = {"scale": "rounded"}
_CAUCHY: Fields = {"errors": "Cauchy"}
_TWO_OUTCOMES: Fields = {
    "outcome_count": 2,
    "covariance": _to_matrix(np.kron(0.6 ** _compute_lags(4), [[1, 0.5], [0.5, 1]])),
}
_MULTIVARIATE_SETTINGS = [
    # Cells of Cui and Harrar's Tables 3 to 5.
    _define_multivariate_pairs((10, 30, 30), 2, _WEAK, 1, _ROUNDED),
    _define_multivariate_pairs((10, 10, 30), 5, _WEAK, 1, _ROUNDED),
    _define_multivariate_pairs((10, 30, 30), 5, _STRONG, 5, _ROUNDED),
    _define_multivariate_pairs((30, 30, 10), 3, _STRONG, 1, _ROUNDED),
    _define_multivariate_pairs((30, 10, 10), 3, _WEAK, 1, LOGNORMAL),
    _define_multivariate_pairs((10, 10, 30), 5, _NEGATIVE, 1, LOGNORMAL),
    _define_multivariate_pairs((30, 30, 10), 5, _WEAK, 5, LOGNORMAL),
    _define_multivariate_pairs((10, 30, 30), 3, _WEAK, 1, _CAUCHY),
    _define_multivariate_pairs((30, 10, 10), 5, _NEGATIVE, 5, _CAUCHY),
    _define_multivariate_pairs((10, 10, 30), 2, _WEAK, 1, _CAUCHY),
    define(
        ("statistics",),
        (20, 20),
        _TWO_OUTCOMES,
        INTERMITTENT,
        test="multivariate",
        trial_count=5000,
    ),
    *(
        define(
            ("statistics",),
            (20, 20),
            part,
            INTERMITTENT,
            test="mean",
            trial_count=5000,
            resampling=resampling,
            **MCAR,
        )
        for resampling, part in product(("parametric", "wild"), (NORMAL, LOGNORMAL, _TWO_OUTCOMES))
    ),
]

_PEER_SETTINGS = [
    *(
        define(
            ("terms", "interaction_peers"),
            (20, 20),
            part,
            {"intermittent": 0.3, "effect": effect},
            trial_count=1000,
            **MCAR,
        )
        for part, size in (({"errors": "lognormal"}, 0.6), (ORDINAL, 1), (NORMAL, 1))
        for effect in (0, size)
    ),
    *(
        define(("win", "mmrm"), (20, 20), scale, BASELINE, RANDOM_DROPOUT, {"effect": 0.76})
        for scale in (NORMAL, LOGNORMAL)
    ),
]

# Diagnostics. Every warning of `false-alarms` is about data that satisfy the assumptions.

_FALSE_ALARM_SETTINGS = [
    define(("warnings",), (size, size), {"scale": scale}, BASELINE, *parts, trial_count=200)
    for scale in ("binary", "5 points", "11 points", "40 points", "floor", "continuous")
    for size, *parts in (
        (10, {"visit_count": 3, "correlation": 0.9}, DROPOUT),
        (30, COMPLETE),
        (30, {"visit_count": 6, "correlation": 0.9}, DROPOUT, {"intermittent": 0.1}),
        (100, {"correlation": 0.9, "effect": 0.5}, DROPOUT),
    )
]

_IMPUTED_DATA_SETTINGS = [
    define(
        ("warnings",),
        (size, size),
        {"scale": scale, "imputation": imputation, "correlation": 0.7, "dropout": (0.05, 0.12)},
        {"visit_count": 6 if imputation in ("early termination", "endpoint") else 5},
        BASELINE,
        trial_count=200,
        **MCAR,
    )
    for scale, size in product(("5 points", "11 points", "40 points", "continuous"), (20, 60))
    for imputation in ("LOCF", "BOCF", "means", "early termination", "endpoint")
]

_EFFECT: Fields = {"effect": 0.8}
# The levels are the simulator's strata. Their means differ, and they share any latent effect.
_SUBGROUP_SETTINGS = [
    define(
        ("subgroup_interaction",),
        (level_count * level_size,) * 2,
        {"stratum_count": level_count},
        *parts,
        test=test,
        trial_count=1000,
        strata=None,
        subgroups="stratum",
    )
    for test, level_count, level_size, *parts in [
        ("rank", 2, 8, ONE_VISIT),
        ("rank", 2, 15, ONE_VISIT),
        ("rank", 2, 15, ONE_VISIT, _EFFECT),
        ("rank", 3, 15, ONE_VISIT, FOUR_POINT),
        ("rank", 2, 15, ONE_VISIT, {"scale": "binary"}),
        ("rank", 2, 15, BASELINE, DROPOUT, _EFFECT),
        ("rank", 2, 60, ONE_VISIT, CLUSTERS),
        ("mean", 2, 8, ONE_VISIT),
        ("mean", 3, 15, ONE_VISIT, SPREAD, _EFFECT),
        ("mean", 2, 15, BASELINE, DROPOUT, _EFFECT),
    ]
]
_WILLIAMS_SETTINGS = [
    define(("williams_family",), sizes, *parts, test=test, trial_count=1000)
    for test, sizes, *parts in [
        ("rank", (15,) * 4, ONE_VISIT),
        ("rank", (30, 15, 15, 15), ONE_VISIT, FOUR_POINT),
        ("rank", (15,) * 3, BASELINE, DROPOUT),
        ("mean", (15,) * 4, ONE_VISIT),
        ("mean", (15,) * 4, ONE_VISIT, SPREAD),
    ]
]

STUDIES: Mapping[str, list[Setting]] = frozendict(
    {
        "null": _NULL_SETTINGS,
        "designs": _DESIGN_SETTINGS,
        "unequal": _UNEQUAL_SETTINGS,
        "means": _MEAN_SETTINGS,
        "coverage": _COVERAGE_SETTINGS,
        "power": [
            *(define(("terms", "win"), *row) for row in _POWER_MODELS),
            *(define_pairs(*row) for row in _PAIRED_POWER_MODELS),
        ],
        "release-power": [
            *(define(("release",), *row) for row in _POWER_MODELS),
            *(define_pairs(*row, measures=("release",)) for row in _PAIRED_POWER_MODELS),
        ],
        "paired": _PAIRED_SETTINGS,
        "failures": _FAILURE_SETTINGS,
        "crossovers": _CROSSOVER_SETTINGS,
        "permutation": _PERMUTATION_SETTINGS,
        "nested": _NESTED_SETTINGS,
        "follow-ups": _FOLLOW_UP_SETTINGS,
        "many-visits": [
            define(
                ("terms", "win"), (100, 100), INTERMITTENT, fields, trial_count=300, assume="mar"
            )
            for fields in ({"visit_count": 12, "dropout": (0.01, 0.05)}, {"visit_count": 50})
        ],
        "subgroups": _SUBGROUP_SETTINGS,
        "williams": _WILLIAMS_SETTINGS,
        "no-resampling": _ASYMPTOTIC_SETTINGS,
        "paper": _PAPER_SETTINGS,
        "paired-methods": _PAIRED_METHOD_SETTINGS,
        "unpaired-gain": _UNPAIRED_GAIN_SETTINGS,
        "multivariate": _MULTIVARIATE_SETTINGS,
        "peers": _PEER_SETTINGS,
        "false-alarms": _FALSE_ALARM_SETTINGS,
        "imputed-data": _IMPUTED_DATA_SETTINGS,
    }
)
