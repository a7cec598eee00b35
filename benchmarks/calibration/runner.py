"""Run a setting in blocks of trials, and cache the sums of each block so that a run can resume."""

import hashlib
import json
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import TypedDict

from threadpoolctl import threadpool_limits

from nparld_missing import DesignError

from ..paths import RESULTS_DIRECTORY
from ..tables import Row
from .measures import MEASURES
from .trial import Setting

BLOCK_SIZE = 100


class Block(TypedDict):
    """The result of `BLOCK_SIZE` trials. `seconds` is CPU time."""

    analysed_count: int
    sums: dict[str, float]
    seconds: float


def _compute_digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def get_cache_path(setting: Setting) -> Path:
    """Return the file of the setting's blocks. Its name does not depend on the package's code."""
    analysis = setting.measures, setting.test, sorted(setting.keywords.items())
    return RESULTS_DIRECTORY / f"{_compute_digest(setting.model.describe(), *analysis)}.json"


def read_blocks(setting: Setting) -> list[Block]:
    path = get_cache_path(setting)
    return json.loads(path.read_text()) if path.exists() else []


def run_block(setting: Setting, index: int) -> Block:
    """Simulate and measure one block. A trial that raises `DesignError` is not analysed."""
    # The seed follows from the model, so nobody chooses it, and all analyses see the same trials.
    seed = [int(_compute_digest(setting.model.describe()), 16), index]
    sums: dict[str, float] = defaultdict(float)
    start, analysed_count = time.process_time(), 0
    for trial in setting.generate_trials(seed, BLOCK_SIZE):
        try:
            results = [MEASURES[name](trial) for name in setting.measures]
        except DesignError:
            continue
        analysed_count += 1
        for name, value in (item for result in results for item in result.items()):
            sums[name] += float(value)
    return Block(analysed_count=analysed_count, sums=sums, seconds=time.process_time() - start)


def run_setting(setting: Setting, trial_count: int | None = None) -> Row:
    """Run the blocks that are not cached, up to `trial_count`, and summarise all cached ones."""
    blocks, path = read_blocks(setting), get_cache_path(setting)
    RESULTS_DIRECTORY.mkdir(exist_ok=True)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        while len(blocks) * BLOCK_SIZE < (
            setting.trial_count if trial_count is None else trial_count
        ):
            blocks.append(run_block(setting, len(blocks)))
            temporary_path = path.with_suffix(".tmp")
            temporary_path.write_text(json.dumps(blocks))
            temporary_path.replace(path)
    return summarise_blocks(setting, blocks)


def summarise_blocks(setting: Setting, blocks: list[Block]) -> Row:
    """Return each measure's mean over the analysed trials: a bias as it is, a rate in per cent."""
    trial_count = len(blocks) * BLOCK_SIZE
    analysed_count = sum(block["analysed_count"] for block in blocks)
    row: dict[str, object] = {"setting": setting.describe(), "trials": trial_count}
    if trial_count:
        row["raised"] = f"{100 * (1 - analysed_count / trial_count):.1f}"
    for name in dict.fromkeys(name for block in blocks for name in block["sums"]):
        mean = sum(block["sums"].get(name, 0) for block in blocks) / analysed_count
        row[name] = f"{mean:.3f}" if name.endswith("bias") else f"{100 * mean:.1f}"
    return row
