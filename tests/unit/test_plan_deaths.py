"""A simulated trial with deaths has the same design from its array as from its table."""

import numpy as np
from numpy.testing import assert_allclose
from support import FORMULA

from nparld_missing.design import parse_formula
from nparld_missing.inference.calls import build_spec
from nparld_missing.inference.settings import RunSettings
from nparld_missing.planning.generator import TrialGenerator, TrialModel
from nparld_missing.planning.runner import ArrayRunner, TrialTest
from nparld_missing.planning.spec import SimulationSpec

DEATHS = {"events": "died", "censoring": "none", "better": "higher"}


def test_array_design_matches_table_design():
    spec = SimulationSpec(win_probability=0.7, deaths=(0.3, 0.1), lost=0.2).with_defaults()
    generator = TrialGenerator(TrialModel(spec), 25)
    (values,) = generator.draw_trials(np.random.default_rng(1), 1)
    analysis = build_spec("rank", {"baseline": 1, **DEATHS})
    test = TrialTest(analysis, parse_formula(FORMULA), tests_terms=False, compares_groups=True)
    from_array = ArrayRunner(test, RunSettings.from_spec(analysis), generator).build_design(values)
    from_table = test.build_design(generator.to_frame(values))
    assert from_array.events.has_occurred.any()
    assert_allclose(from_array.events.grade, from_table.events.grade)
    assert_allclose(from_array.outcomes[0].values, from_table.outcomes[0].values)
