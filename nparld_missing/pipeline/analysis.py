"""The public `Analysis`."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, override

from ..diagnostics import (
    DesignError,
    Diagnostic,
    FileWarning,
    ManualStep,
    Remedy,
    emit_warning,
    format_literal,
    use_formatter,
)
from ..diagnostics.progress import ProgressMode
from ..options.types import thaw_value
from ..reporting.output_files import OutputFile, check_not_input, normalize_newlines
from ..results.factorial import FactorialResult
from ..results.paired import PairedResult
from . import storage
from .execution import check_analysis, fit_table, run_follow_ups
from .preparation import prepare_table
from .remedies import KEY_FORMATTER, apply_remedy
from .source import LocatedSpec
from .storage import get_explicit_options, list_stale_defaults


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Analysis(LocatedSpec):
    """Every choice between a data file and a report, as one value that can be saved and rerun.

    Its keywords are the keys of the saved file, which are the long flags of ``nparld run`` with
    underscores. They are those of `read_data` and of the test's function, with ``seed`` for
    ``rng``, ``resamples`` for ``n_resamples`` and ``na`` for ``na_values``; and the following.
    A key that is not specified is None. Use `dataclasses.replace` to change one.

    Parameters
    ----------
    formula : str
        Such as ``"score ~ group * time | subject"``.
    test : {"rank", "mean", "multivariate", "paired"}, default "rank"
        For `rank_rm`, `mean_rm`, `rank_mv` or `paired_test`.
    file, sha256 : str, optional
        The data file, and its digest. A file with another digest is an error.
    where : list of str, optional
        Filters: ``"arm=A,B"`` keeps those rows, ``"visit!=Screening"`` drops those, and
        ``"DTYPE="`` keeps the blank ones. ``"age>=18"`` compares, as do ``>``, ``<`` and ``<=``.
    merge_spellings : list of str, optional
        Columns in which values that differ only in case or spaces are one value.
    sequence, sequence_treatments : str, dict, optional
        The column of a crossover's sequences, for a table without the treatment or the period;
        and the treatments of each sequence whose name does not list them.
    expand_counts : str, optional
        In a table of counts, the column that says how many subjects each row stands for.
    wide, wide_pattern : list of str, str, optional
        The visits' columns in a wide table, or how they are named. The formula names the result.
    win_probability, posthoc, sensitivity : str, optional
        The factor of each follow-up to include in the report. They take ``by``, ``contrast``,
        ``alternative``, ``deltas``, ``scenarios`` and ``level``.

    Raises
    ------
    DesignError
        For an unknown key, or a value of the wrong type. Keys that do not go together raise
        when the analysis is run, saved or loaded.

    Examples
    --------
    >>> from nparld_missing import Analysis, load_example
    >>> plan = Analysis(
    ...     formula="score ~ group * time | subject",
    ...     where=["time!=2"],
    ...     baseline=0,
    ...     reference="placebo",
    ...     better="lower",
    ...     seed=1,
    ... )
    >>> result = Analysis.load(plan.save("plan.toml")).run(load_example())
    >>> result.design.levels["time"]
    [4, 8]
    """

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # Python's TypeError for an unknown keyword would have no code.
        for name in keywords.keys() - {"_origin"}:
            storage.check_key(name)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if self.test is None:
            object.__setattr__(self, "test", "rank")
        with use_formatter(KEY_FORMATTER):
            super().__post_init__()

    def __eq__(self, other: object) -> bool:
        # An analysis equals its saved copy, which also states the defaults.
        if not isinstance(other, Analysis):
            return NotImplemented
        return get_explicit_options(self) == get_explicit_options(other)

    def __hash__(self) -> int:
        return hash(frozendict(get_explicit_options(self)))

    @override
    def with_changes(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with keys changed, as flags change those of a saved analysis."""
        stale = list_stale_defaults(self, changes.get("test", self.test))
        return super().with_changes(dict.fromkeys(stale) | dict(changes))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved analysis. That runs no code, writes nothing, and does not open the data.

        Parameters
        ----------
        path : str or path
            The TOML file. Its key ``file`` is relative to its directory.

        Examples
        --------
        >>> from nparld_missing import Analysis
        >>> path = Analysis(formula="y ~ arm * week | id", seed=7).save("trial.toml")
        >>> Analysis.load(path).seed
        7
        """
        if not isinstance(path, str | os.PathLike):
            raise DesignError(
                code="invalid-option",
                message=f"path must be the path of a file; got a {type(path).__name__}.",
                fields={"option": "path"},
            )
        origin = Path(os.path.expanduser(path))
        with use_formatter(KEY_FORMATTER):
            analysis = cls(**storage.read_options(origin), _origin=origin.absolute())
            check_analysis(analysis)
        return analysis

    @classmethod
    def from_toml(cls, text: str | bytes) -> Self:
        """Open an analysis from the content of its file, as `load` does from a path.

        Examples
        --------
        >>> from nparld_missing import Analysis
        >>> Analysis.from_toml('format = 2\\n[analysis]\\nformula = "y ~ arm"').formula
        'y ~ arm'
        """
        with use_formatter(KEY_FORMATTER):
            analysis = cls(**storage.parse_toml(text))
            check_analysis(analysis)
        return analysis

    def to_toml(self) -> str:
        """Return the content that `save` writes, but with ``file`` and ``seed`` as they are.

        Examples
        --------
        >>> from nparld_missing import Analysis
        >>> print(Analysis(formula="y ~ arm", better="lower").to_toml())
        format = 2
        <BLANKLINE>
        [analysis]
        test = "rank"
        formula = "y ~ arm"
        assume = "auto"
        covariance = "shrinkage"
        better = "lower"
        hypothesis = "distribution"
        statistics = [
            "WTS",
            "ATS",
            "MATS",
        ]
        alpha = 0.05
        resamples = 9999
        """
        # What could not be opened again is not written.
        with use_formatter(KEY_FORMATTER):
            check_analysis(self)
            storage.check_portable(self.get_specified())
        return storage.format_toml(get_explicit_options(self))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the analysis as a TOML file, which every later release will open.

        Without a ``seed``, it stores that of the analysis file at `path`, or else draws one. Run
        the loaded file, and not this object, to get the numbers of that seed.

        Parameters
        ----------
        path : str or path
            Ending in .toml. The key ``file`` is written relative to its directory.
        overwrite : bool, default False
            Replace any file at `path` but the data file. By default an existing file must be
            writable and have identical content.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> from nparld_missing import Analysis
        >>> Analysis(formula="y ~ arm * week | id", seed=1).save("analysis.toml").name
        'analysis.toml'
        """
        output, content = prepare_analysis_output(self, path, overwrite)
        output.write(content)
        return output.path

    def run(
        self, data: Any = None, *, progress: ProgressMode = "auto"
    ) -> FactorialResult | PairedResult:
        """Read, filter, reshape, fit and follow up.

        Parameters
        ----------
        data : path, open file or DataFrame, optional
            In place of the key ``file``. For a DataFrame, the keys for reading a file have no
            effect, except for ``na``.
        progress : bool or "auto", default "auto"
            As in `rank_rm`.

        Returns
        -------
        FactorialResult or PairedResult
            The usual result of the test. Its ``report`` also holds the follow-ups, names the file
            and what each filter removed, and ends with the analysis.

        Examples
        --------
        >>> from nparld_missing import Analysis, load_example
        >>> analysis = Analysis(formula="score ~ group * time | subject", posthoc="time", seed=1)
        >>> analysis.run(load_example()).report("trial.html").name
        'trial.html'
        """
        with use_formatter(KEY_FORMATTER):
            check_analysis(self)
            table = prepare_table(self, data)
            for diagnostic in (*table.warnings, *table.notes):
                emit_warning(diagnostic, FileWarning)
            return run_follow_ups(self, table, fit_table(self, table, progress)).result

    def with_remedy(self, remedy: Remedy) -> Self:
        """Return the analysis with one of the ``remedies`` of an error or a warning applied.

        Examples
        --------
        >>> import pandas as pd
        >>> from nparld_missing import Analysis, DesignError, load_example
        >>> twice = pd.concat([load_example(), load_example()])
        >>> analysis = Analysis(formula="score ~ group * time | subject")
        >>> try:
        ...     analysis.run(twice)
        ... except DesignError as error:
        ...     remedies = [r for r in error.remedies if getattr(r, "name", "") == "replicates"]
        >>> analysis.with_remedy(remedies[0]).replicates
        'subjects'
        """
        return apply_remedy(self, remedy)

    def to_python(self) -> str:
        """Return Python source that runs this analysis, prints its result and writes a report.

        Examples
        --------
        >>> from nparld_missing import Analysis
        >>> print(Analysis(file="trial.csv", formula="y ~ arm").to_python())
        from nparld_missing import Analysis
        <BLANKLINE>
        analysis = Analysis(
            file='trial.csv',
            test='rank',
            formula='y ~ arm',
        )
        result = analysis.run()
        print(result.conclusion())
        result.report("report.html")
        """
        values = thaw_value(self.get_specified())
        if self.file is not None and self._origin is not None:
            values["file"] = str(self._get_data_path())
        lines = [
            "from nparld_missing import Analysis",
            "",
            "analysis = Analysis(",
            *(f"    {name}={format_literal(value)}," for name, value in values.items()),
            ")",
            "result = analysis.run(data)" if self.file is None else "result = analysis.run()",
            "print(result)" if self.test == "paired" else "print(result.conclusion())",
            'result.report("report.html")',
        ]
        return "\n".join(lines) + "\n"


def prepare_analysis_output(
    analysis: Analysis, path: str | os.PathLike[str], overwrite: bool
) -> tuple[OutputFile, bytes]:
    """Return the checked output of `Analysis.save` and its content, without writing it."""
    output_path, data_path = storage.parse_analysis_path(path), analysis._get_data_path()
    analysis = storage.ensure_seed(analysis, output_path)
    if data_path is not None:
        check_not_input(output_path, [data_path])
        analysis = replace(
            analysis, file=storage.format_relative_path(data_path, output_path.parent)
        )
    if storage.is_network_path(analysis.file):
        warning = Diagnostic(
            code="network-path",
            message=f"The saved analysis omits its data file, because {analysis.file!r} is a "
            f"network path.",
            remedies=[
                ManualStep("give the data file when you run the analysis"),
                ManualStep("save the analysis on the same share"),
            ],
            fields={"path": analysis.file},
        )
        emit_warning(warning, FileWarning)
        analysis = replace(analysis, file=None)
    content = analysis.to_toml().encode()
    output = OutputFile(
        output_path,
        lambda existing: normalize_newlines(existing) == content,
        "identical to this analysis",
        overwrite,
    )
    output.check()
    return output, content
