"""The package loads its parts on first use."""

import subprocess
import sys

import pytest

import nparld_missing

FIT_SCRIPT = """
import sys, pandas as pd, nparld_missing

def list_subpackages():
    return {name.split(".")[1] for name in sys.modules if name.startswith("nparld_missing.")}

assert not list_subpackages() & {"design", "stats", "api", "reporting"}, list_subpackages()
assert set(nparld_missing.__all__) <= set(dir(nparld_missing))
data = pd.DataFrame({"y": [1, 4, 2, 3, 5, 9], "t": [0, 1] * 3, "id": [1, 1, 2, 2, 3, 3]})
print(data.nparld.rank_rm("y ~ t | id", n_resamples=0).anova_table.index[0])
assert not list_subpackages() & {"io", "planning", "pipeline", "app", "cli"}, list_subpackages()
assert not {"matplotlib", "jinja2", "statsmodels"} & set(sys.modules)
"""


def test_import_and_plain_fit_load_only_what_they_need():
    process = subprocess.run([sys.executable, "-c", FIT_SCRIPT], capture_output=True, text=True)
    assert (process.returncode, process.stdout) == (0, "t\n"), process.stderr


@pytest.mark.parametrize("name", sorted(set(nparld_missing.__all__) - {"__version__"}))
def test_every_public_name_resolves(name):
    assert getattr(nparld_missing, name).__name__ == name


def test_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="rank_anova"):
        _ = nparld_missing.rank_anova
