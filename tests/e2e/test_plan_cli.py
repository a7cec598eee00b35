"""`nparld plan` matches the Python functions, and its errors name CLI flags."""

import re

import pytest

from nparld_missing import load_example, power, rank_rm, sample_size
from nparld_missing.cli import main

FORMULA = "score ~ group * time | subject"


@pytest.fixture
def run_plan(capsys):
    def run_plan(flags, *arguments):
        exit_status = main(["plan", *flags.split(), *arguments])
        printed = capsys.readouterr()
        return exit_status, " ".join(printed.out.split()), printed.err

    return run_plan


def test_cli_matches_sample_size(run_plan):
    flags = "--win-probability 0.85 --times 2 --lost 0.1 --baseline --ratio 2 --power 0.7"
    options = {"lost": 0.1, "baseline": 1, "ratio": 2, "power": 0.7, "n_simulations": 15, "rng": 3}
    result = sample_size(2, win_probability=0.85, **options)
    assert run_plan(f"{flags} --simulations 15 --seed 3")[:2] == (0, " ".join(str(result).split()))


def test_cli_with_sizes_matches_power(run_plan):
    flags = "--n 10,12 --shift 0,0,0 0,-0.5,-1 --missing 0.1 --test mean --resamples 0"
    options = {"missing": 0.1, "test": "mean_rm", "n_resamples": 0, "n_simulations": 10, "rng": 3}
    table = power((10, 12), 3, [[0, 0, 0], [0, -0.5, -1]], **options)
    assert table.attrs["paragraph"] in run_plan(f"{flags} --simulations 10 --seed 3")[1]


def test_a_file_can_be_the_pilot(run_plan, tmp_path):
    load_example().to_csv(path := tmp_path / "pilot.csv", index=False)
    flags = "--n 20 --baseline 0 --order group=placebo,drug --term win_probability --seed 3"
    fit = rank_rm(FORMULA, load_example(), baseline=0, n_resamples=0)
    table = power(20, pilot=fit, term="win_probability", n_simulations=10, rng=3)
    _, out, _ = run_plan(f"{flags} --simulations 10 --pilot", str(path), FORMULA)
    assert table.attrs["paragraph"] in out
    assert "--win-probability" in out


@pytest.mark.parametrize(
    ("flags", "expected_flags"),
    [
        ("", ["--win-probability"]),
        ("--win-probability 64", ["--win-probability", "64"]),
        ("--win-probability 0.6 --shift 0,1", ["--shift", "--win-probability"]),
        ("--win-probability 0.6 --lost 0.1 --missing 0.1", ["--missing", "--lost"]),
        ("--win-probability 0.6 --baseline 0", ["--baseline 1"]),
        ("--win-probability 0.6 --test mean", ["--term group:time"]),
        ("--win-probability 0.6 --n 20 --max-n 50", ["--max-n"]),
        ("--win-probability 0.6 --simulations 0", ["--simulations"]),
        ("--win-probability 0.6 --covariates age", ["--pilot"]),
        ("--win-probability 0.6 --sheet A", ["--sheet", "--pilot"]),
        ("--win-probability 0.51 --times 1 --max-n 6 --simulations 20", ["--max-n"]),
        ("--shift 0,0 0,1", ["--term group:time"]),
        ("--shift 0,0 0,1,2", ["2"]),
        ("--shift 0,0 0,1 --n 5,5,5", ["--n ", "--times"]),
    ],
)
def test_errors_name_flags(run_plan, flags, expected_flags):
    exit_status, _, error = run_plan(flags)
    assert exit_status == 2
    assert [flag for flag in expected_flags if flag not in error] == []
    assert not re.search(r"\w=|_rm", error)
