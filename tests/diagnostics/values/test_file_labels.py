"""What the labels of SPSS, Stata and SAS files mean for an analysis."""

import pandas as pd
import polars as pl
import pytest
from diagnostic_support import (
    get_remedy_options,
    warns_code,
)
from matplotlib.text import Text
from numpy.testing import assert_array_equal
from support import FORMULA, generate_trial

from nparld_missing import mean_rm, paired_test, rank_rm


def get_plot_texts(result):
    return " ".join(text.get_text() for text in result.plot().figure.findobj(Text))


def test_plot_uses_variable_labels_or_column_names():
    data = generate_trial()
    data.attrs = {"variable_labels": {"score": "Pain (mm)", "time": "Visit", "group": None}}
    texts = get_plot_texts(mean_rm(FORMULA, data, n_resamples=0))
    assert all(title in texts for title in ("group", "Visit", "Pain (mm)"))
    assert data.attrs["variable_labels"]["time"] == "Visit"
    texts = get_plot_texts(mean_rm("I(2 * score) ~ time | subject", data, n_resamples=0))
    assert "Mean 2 * score," in texts and "Pain (mm)" not in texts


def test_polars_int128_columns():
    frame = pl.from_pandas(generate_trial()).with_columns(
        pl.col("subject").cast(pl.Int128), unused=pl.lit(2**100, pl.Int128)
    )
    results = [rank_rm(FORMULA, data, n_resamples=0).tests for data in (frame, generate_trial())]
    assert_array_equal(*results)


SCALE = {0: "none", 25: "a bit", 50: "half", 100: "all"}
CODES = pd.DataFrame({"pre": [0, 25, 50, 100, 25, 0] * 2, "post": [25, 100, 50, 50, 100, 25] * 2})


def apply_labels(frame, scale=SCALE, ordered=True, columns=("pre", "post")):
    dtype = pd.CategoricalDtype(list(scale.values()), ordered=ordered)
    frame = frame.assign(**{name: frame[name].map(scale).astype(dtype) for name in columns})
    frame.attrs = {"value_labels": dict.fromkeys(("pre", "post"), scale)}
    return frame


def estimate_means(wide, **options):
    long = wide.nparld.to_long(["pre", "post"])
    return mean_rm("score ~ time | subject", long, n_resamples=0, **options).effects["estimate"]


def test_means_use_the_codes():
    assert estimate_means(apply_labels(CODES)).tolist() == pytest.approx(CODES.mean().tolist())
    assert estimate_means(apply_labels(CODES, columns=["pre"])).tolist() == pytest.approx(
        CODES.mean().tolist()
    )
    data = apply_labels(CODES)
    result = paired_test(x=data["pre"], y=data["post"], hypothesis="mean", rng=0)
    assert result.estimate == pytest.approx((CODES["pre"] - CODES["post"]).mean())


def test_order_contradicting_codes_scores_by_position():
    order = {"score": ["all", "half", "a bit", "none"]}
    expected = CODES.replace({100: 1, 50: 2, 25: 3, 0: 4}).mean().tolist()
    assert estimate_means(apply_labels(CODES), order=order).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("I(post - pre)", CODES["post"] - CODES["pre"]),
        ("I(post >= 'half')", CODES["post"] >= 50),
        ("np.isin(post, ['all'])", CODES["post"] == 100),
        ("I(post >= 50)", CODES["post"] >= 50),
        ("I(post.isin(['all']))", CODES["post"] == 100),
    ],
)
def test_expressions_use_the_codes_unless_they_name_a_label(expression, values):
    data = apply_labels(CODES.assign(id=range(12), arm=[0, 1] * 3 + [1, 0] * 3))
    result = mean_rm(f"{expression} ~ arm | id", data, n_resamples=0)
    assert result.effects["estimate"].tolist() == pytest.approx(
        list(values.groupby(data["arm"]).mean())
    )


def test_alphabetical_or_undeclared_outcome_order_warns():
    encoded = dict(enumerate(["mild", "moderate", "none", "severe"], 1))
    with warns_code("alphabetical-outcome-order") as recorded:
        estimate_means(apply_labels(CODES.replace({0: 1, 25: 2, 50: 3, 100: 4}), encoded))
    assert "order" in dict(get_remedy_options(recorded[0]))
    with warns_code("assumed-outcome-order"):
        estimate_means(apply_labels(CODES, ordered=False))
