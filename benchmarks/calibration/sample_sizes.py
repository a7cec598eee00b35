"""Compare `sample_size` with Noether's (1987) formula, for one visit without missing values."""

from scipy import stats

from nparld_missing import sample_size

from ..tables import Row

_PLANS = (
    *((win_probability, "normal", 1) for win_probability in (0.6, 0.64, 0.7, 0.75, 0.8)),
    (0.64, "lognormal", 1),
    (0.64, "normal", 2),
    (0.64, "ordinal", 1),
)
_ORDINAL_TIE_CORRECTION = 1 - 2 * (1**3 + 3**3) / 8**3
"""The factor of a rank's variance on the planner's scale, whose proportions are 1:3:3:1."""


def compute_noether_size(win_probability: float, ratio: float) -> float:
    """Return the size of the first group for 80% power at two-sided 5%, without ties."""
    z = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)
    return float(z**2 * (1 + ratio) / (12 * ratio * (win_probability - 0.5) ** 2))


def compare_sample_sizes() -> list[Row]:
    rows: list[Row] = []
    for win_probability, distribution, ratio in _PLANS:
        plan: dict = {
            "win_probability": win_probability,
            "distribution": distribution,
            "ratio": ratio,
        }
        size = sample_size(times=1, rng=1, **plan).n
        expected = compute_noether_size(win_probability, ratio)
        expected *= _ORDINAL_TIE_CORRECTION if distribution == "ordinal" else 1
        difference = f"{size / expected - 1:+.0%}"
        rows.append(
            plan | {"sample_size": size, "Noether": f"{expected:.1f}", "difference": difference}
        )
    return rows
