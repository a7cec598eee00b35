"""Plans with clusters, against the design effect and the analysis of variance."""

import re

import numpy as np
import pytest
from diagnostic_support import (
    get_codes,
    raises_code,
)
from grouped_trials import FORMULA, generate_grouped_trial
from remedy_support import follow_remedy
from scipy import stats

from nparld_missing import (
    mean_rm,
    paired_test,
    power,
    rank_rm,
    sample_size,
    simulate_trial,
)
from nparld_missing.cli import main

PILOT = generate_grouped_trial()
CLUSTERS = {"cluster_size": 10, "icc": 0.2}


@pytest.mark.parametrize("source", ["normal", "ordinal", "pilot"])
def test_simulated_clusters_match_icc_and_effect(source):
    model = {"times": 2, "distribution": source}
    if source == "pilot":
        model = {"pilot": rank_rm(FORMULA, PILOT.assign(y=PILOT["y"].round()), n_resamples=0)}
    data = simulate_trial(20_000, win_probability=0.6, cluster_size=2, icc=0.3, rng=0, **model)
    _, cluster, group, time, score = (data[name] for name in data)
    assert (cluster.groupby(group, observed=True).nunique() == 10_000).all()
    first, second = score[time == time.max()].to_numpy().reshape(2, -1)
    pairs = first.reshape(-1, 2)
    assert np.corrcoef(pairs[~np.isnan(pairs).any(axis=1)].T)[0, 1] == pytest.approx(0.3, abs=0.04)
    first, second = first[~np.isnan(first)], second[~np.isnan(second)]
    win_probability = stats.mannwhitneyu(second, first).statistic / len(first) / len(second)
    assert win_probability == pytest.approx(0.6, abs=0.012)


def test_the_power_is_that_of_a_t_test_of_the_clusters_means():
    shift = 0.7 / np.sqrt(2 * (1 + 9 * 0.2) / 80)
    expected = stats.nct.sf(stats.t.ppf(0.975, 14), 14, shift)
    table = power(80, 1, [[0], [0.7]], test=mean_rm, n_simulations=300, rng=0, **CLUSTERS)
    assert table["power"].item() == pytest.approx(expected, abs=0.08)
    assert "8 clusters" in table.attrs["paragraph"]
    assert "0.2" in table.attrs["assumptions"]["Clusters"]
    assert "999" not in table.attrs["paragraph"]


def test_note_for_ignored_clusters():
    table = power(40, 1, [[0], [0]], n_simulations=2, n_resamples=0, cluster=None, **CLUSTERS)
    assert get_codes(table.attrs["notes"]) == ["simulated-clusters-ignored"]


def test_a_sample_size_is_of_whole_clusters():
    plan = sample_size(1, win_probability=0.75, ratio=1.5, n_simulations=20, rng=0, **CLUSTERS)
    first = plan.clusters[0]
    assert plan.clusters == (first, np.ceil(1.5 * first))
    assert plan.sizes == (10 * first, 10 * plan.clusters[1]) and plan.n == 10 * first
    assert (plan.curve.index % 10 == 0).all() and plan.curve.loc[plan.n, "power"] == plan.power
    assert re.search(rf"(?i)clusters\D*{first}\D+{plan.clusters[1]}\b", repr(plan))


def test_clustered_pilot_requires_cluster_size_and_offers_estimates():
    pilot = rank_rm(FORMULA, PILOT, cluster="school", baseline=0)
    with raises_code("missing-option", option="cluster_size", count=12) as error:
        power(48, pilot=pilot)
    _, _, options = follow_remedy(error.value.remedies[0], "", None)
    assert options == {"cluster_size": 6, "icc": round(pilot.intracluster_correlation[8], 3)}
    assert simulate_trial(48, pilot=pilot, **options)["school"].nunique() == 16
    table = power(48, pilot=pilot, n_simulations=2, **options)
    assert "cluster" in table.attrs["assumptions"]["Analysis"]
    assert "simulated-clusters-ignored" not in get_codes(table.attrs["notes"])


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"strata": "region"}, "unsupported-pilot", {"feature": "strata"}),
        ({"cluster": "ward"}, "unsupported-pilot", {"feature": "crossed-clusters"}),
    ],
)
def test_unsupported_pilot_grouping_raises(options, code, fields):
    with raises_code(code, **fields):
        power(48, pilot=rank_rm(FORMULA, PILOT, n_resamples=0, **options), **CLUSTERS)


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"icc": 0.1}, "missing-option", {"option": "cluster_size"}),
        ({"cluster_size": 10}, "missing-option", {"option": "icc"}),
        ({"cluster_size": 10, "icc": 1}, "invalid-option", {"option": "icc"}),
        ({"cluster_size": 2.5, "icc": 0.1}, "invalid-option", {"option": "cluster_size"}),
        ({"cluster_size": 40, "icc": 0.1}, "too-few-clusters", {}),
        (
            {"periods": 2, **CLUSTERS},
            "incompatible-options",
            {"options": ("periods", "cluster_size")},
        ),
        (
            {"test": paired_test, **CLUSTERS},
            "incompatible-options",
            {"options": ("cluster_size", "test")},
        ),
        ({"strata": "site"}, "not-simulated", {"option": "strata"}),
        ({"cluster": "school"}, "not-simulated", {"option": "cluster"}),
    ],
)
def test_invalid_cluster_options_raise(options, code, fields):
    with raises_code(code, **fields):
        power(40, win_probability=0.7, **options)


def test_cli_cluster_flags(capsys, tmp_path):
    flags = "--win-probability 0.7 --n 45 --cluster-size 10 --icc 0.1 --simulations 2 --seed 0"
    assert main(["plan", *flags.split()]) == 0
    table = power(45, win_probability=0.7, cluster_size=10, icc=0.1, n_simulations=2, rng=0)
    assert table.attrs["paragraph"] in " ".join(capsys.readouterr().out.split())
    # 45 subjects are four full clusters and a smaller one, which the assumptions must state.
    assert "5 clusters" in table.attrs["paragraph"]
    full_clusters = power(40, win_probability=0.7, cluster_size=10, icc=0.1, n_simulations=2, rng=0)
    assert table.attrs["assumptions"]["Clusters"] != full_clusters.attrs["assumptions"]["Clusters"]
    PILOT.to_csv(tmp_path / "pilot.csv", index=False)
    assert (
        main(["plan", "--pilot", str(tmp_path / "pilot.csv"), FORMULA, "--cluster", "school"]) == 2
    )
    assert "--cluster-size 6" in " ".join(capsys.readouterr().err.split())
