"""The web app searches columns that are too short for any analysis for missing-value codes."""

import numpy as np
import pandas as pd
import pytest

from nparld_missing.preprocessing.missing_codes import find_suspected_codes


@pytest.mark.parametrize("values", [[600, 750, 999], [99, 99], [np.nan], []], ids=str)
def test_short_column_has_no_suspected_codes(values):
    assert find_suspected_codes(pd.Series(values, dtype=float)) == []
