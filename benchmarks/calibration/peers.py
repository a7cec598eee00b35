"""The analyses that the package is compared with. A p-value is NaN where one cannot be computed."""

import importlib.util
import sys
from functools import cache
from types import ModuleType

import numpy as np
import pandas as pd
from scipy import stats
lazy import pingouin
lazy from statsmodels.regression.mixed_linear_model import MixedLM

from ..paths import export_release
from ..simulator import Array, Table

_MAX_ITERATIONS = 500
_RELATIVE_TOLERANCE = 1e-6


@cache
def import_release() -> ModuleType:
    """Import the last release beside the current package. It takes over `DataFrame.nparld`."""
    path = export_release() / "nparld_missing" / "__init__.py"
    spec = importlib.util.spec_from_file_location("nparld_release", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def compute_anova_pvalue(table: Table) -> float:
    """Test the interaction of two groups by a mixed ANOVA of the subjects with complete data."""
    data = pd.DataFrame(table)
    data = data[~data["id"].isin(data.loc[data["y"].isna(), "id"])]
    if data.groupby("group")["id"].nunique().reindex([0, 1], fill_value=0).min() < 2:
        return np.nan
    result = pingouin.mixed_anova(data, "y", "time", "id", "group", correction=False)
    return float(result.filter(regex="p.unc").iloc[2, 0])


def compute_random_intercept_pvalue(table: Table) -> float:
    """Test the interaction of two groups by Wald's test in a model with a random intercept."""
    data = pd.DataFrame(table).dropna()
    visits, group = np.eye(table["time"].max() + 1)[data["time"]], data[["group"]].to_numpy()
    regressors, df = np.hstack([visits, group, group * visits[:, 1:]]), visits.shape[1] - 1
    try:
        fit = MixedLM(data["y"].to_numpy(), regressors, data["id"].to_numpy()).fit()
    except np.linalg.LinAlgError:
        return np.nan
    tested = slice(regressors.shape[1] - df, regressors.shape[1])
    effects, covariance = fit.fe_params[tested], fit.cov_params()[tested, tested]
    return float(stats.chi2.sf(effects @ np.linalg.solve(covariance, effects), df))


def compute_mmrm_pvalue(table: Table) -> float:
    """Test two groups at the last visit by a mixed model for repeated measures, fitted by REML.

    The baseline and the group have a coefficient at each visit, and the covariance is
    unstructured. The t test has the degrees of freedom of the completers.
    """
    visit_count = table["time"].max() + 1
    values, group = table["y"].reshape(-1, visit_count), table["group"][::visit_count]
    covariates = np.column_stack([np.ones(len(group)), values[:, 0], group])
    try:
        estimate, std_error = _fit_mmrm(values[:, 1:], covariates)
    except np.linalg.LinAlgError:
        return np.nan
    df = np.isfinite(values[:, -1]).sum() - covariates.shape[1]
    return float(2 * stats.t.sf(abs(estimate) / std_error, df))


def _fit_mmrm(values: Array, covariates: Array) -> tuple[float, float]:
    """Return the last covariate's coefficient at the last visit, and its standard error."""
    is_observed, identity = np.isfinite(values), np.eye(values.shape[1])
    regressors = np.einsum("jl,kc->kjlc", identity, covariates).reshape(*values.shape, -1)
    y, is_pair = np.nan_to_num(values), is_observed[:, :, None] & is_observed[:, None, :]
    sigma = np.diag(np.nanvar(values, axis=0))
    for _ in range(_MAX_ITERATIONS):
        precisions = np.linalg.inv(np.where(is_pair, sigma, identity)) * is_pair
        weighted = precisions @ regressors
        covariance = np.linalg.inv(np.einsum("kja,kjb->ab", regressors, weighted))
        coefficients = covariance @ np.einsum("kja,kj->a", weighted, y)
        scores = np.einsum("kjl,kl->kj", precisions, y - regressors @ coefficients)
        restricted = precisions - weighted @ covariance @ weighted.mT
        step = sigma @ (scores.T @ scores - restricted.sum(axis=0)) @ sigma / len(values)
        sigma = sigma + step
        if abs(step).max() < _RELATIVE_TOLERANCE * abs(sigma).max():
            break
    return coefficients[-1], np.sqrt(covariance[-1, -1])
