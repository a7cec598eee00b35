"""The search for a size, on power curves whose answer is known."""

import numpy as np
import pytest
from scipy import stats

from nparld_missing import sample_size
from nparld_missing.planning.power import ProgressObserver
from nparld_missing.planning.search import PowerTarget, SizeEstimate, SizeSearch

STAGES = (50, 200, 400, 700, 1000, 1400, 2000)
Z = stats.norm.ppf(0.975), stats.norm.ppf(0.8)


def make_power_curve(size, exponent=0.5):
    return lambda n: stats.norm.cdf(sum(Z) * (n / size) ** exponent - Z[0])


def run_search(curve, seed, prior=None):
    """The size, its simulated power, and the full runs that it took."""
    rng, rejected = np.random.default_rng(seed), {}

    def simulate(n, count):
        if n not in rejected:
            rejected[n] = rng.random(STAGES[-1]) < curve(n)
        return rejected[n][:count].mean()

    search = SizeSearch(simulate, PowerTarget(0.8, 0.05), range(5, 1001), STAGES)
    search.prior = prior
    search.run_stage(30)
    n = search.find_size(search.propose_size())
    return n, n and rejected[n].mean(), search.cost


@pytest.mark.parametrize(
    ("size", "exponent", "prior"),
    [(80, 0.5, None), (400, 0.5, None), (40, 0.9, None), (80, 0.5, 80), (80, 0.5, 130)],
)
def test_the_size_is_confirmed_near_the_truth_in_about_two_runs(size, exponent, prior):
    prior = prior and SizeEstimate(np.log(prior), 0.03)
    curve = make_power_curve(size, exponent)
    n, simulated, runs = np.array([run_search(curve, seed, prior) for seed in range(20)]).T
    assert (simulated >= 0.8).all()
    # One run's own error in the size is 2.3%.
    assert 0.99 < n.mean() / size < 1.06 and n.std() / size < 0.04
    assert runs.mean() < 2


@pytest.mark.parametrize("step", [5, 6, 77, 999, 1000])
def test_a_step_is_found_exactly(step):
    assert run_search(lambda n: 0.05 + 0.94 * (n >= step), 0)[0] == step


@pytest.mark.parametrize("plateau", [0.05, 0.6, 0.76])
def test_power_plateau_below_target_returns_none(plateau):
    assert run_search(lambda n: min(make_power_curve(80)(n), plateau), 0)[0] is None


class Stop(BaseException):
    pass


class Observer(ProgressObserver):
    def __init__(self, stops=False):
        self.completed, self.stops = 0, stops

    def __call__(self, completed, total):
        self.completed = completed

    def report_first_estimate(self, sizes):
        self.sizes, self.count_at_first_estimate = sizes, self.completed
        if self.stops:
            raise Stop


def test_the_first_estimate_is_noethers_before_a_full_run():
    observer = Observer()
    sample_size(times=1, win_probability=0.6, ratio=2, rng=0, progress=observer)
    noether_size = sum(Z) ** 2 * 3 / (12 * 2 * 0.1**2)
    assert observer.sizes == pytest.approx((noether_size, 2 * noether_size), rel=0.05)
    assert observer.count_at_first_estimate < 1000


def test_the_first_estimate_is_within_15_percent():
    observer = Observer()
    options = {"win_probability": 0.7, "power": 0.9, "lost": 0.2, "baseline": 1, "rng": 1}
    result = sample_size(**options, better="lower", progress=observer)
    assert observer.sizes == pytest.approx(result.n, rel=0.15)
    assert "treatment group has a better (lower) value than one of the control" in result.paragraph


def test_too_few_trials_give_no_first_estimate():
    observer = Observer()
    sample_size(times=1, win_probability=0.7, n_simulations=50, rng=0, progress=observer)
    assert observer.completed > 0
    assert not hasattr(observer, "sizes")


def test_observer_exception_cancels_search():
    observer = Observer(stops=True)
    with pytest.raises(Stop):
        sample_size(win_probability=0.64, rng=0, progress=observer)
    assert observer.completed == observer.count_at_first_estimate
