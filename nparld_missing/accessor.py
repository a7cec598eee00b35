"""`df.nparld`: every analysis as a method of a DataFrame."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from importlib import import_module
from typing import Any

import pandas as pd

from .diagnostics import FileWarning, emit_warning
lazy from .preprocessing.counts import expand_counts
lazy from .preprocessing.reshape import reshape_to_long, split_column
lazy from .preprocessing.spellings import merge_spellings
lazy from .preprocessing.visit_windows import assign_visits


class _LazyAnalysisMethod:
    """A descriptor that replaces itself with the public function of its name, on first access.

    The accessor is registered on import, which must not load the analyses.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        method = _convert_to_method(getattr(import_module(__package__), self._name))
        setattr(owner, self._name, method)
        return method.__get__(instance, owner)


def _convert_to_method(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method that passes the frame as `data`, with the function's help and signature."""

    def call_with_frame(self: Accessor, *args: Any, **kwargs: Any) -> Any:
        if args:
            return function(args[0], self._frame, *args[1:], **kwargs)
        return function(data=self._frame, **kwargs)

    signature = inspect.signature(function)
    parameters = [
        inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY),
        *(parameter for name, parameter in signature.parameters.items() if name != "data"),
    ]
    call_with_frame.__dict__["__signature__"] = signature.replace(parameters=parameters)
    call_with_frame.__name__ = call_with_frame.__qualname__ = function.__name__
    call_with_frame.__doc__ = function.__doc__
    return call_with_frame


@pd.api.extensions.register_dataframe_accessor("nparld")
class Accessor:
    """The analyses of nparld-missing, with this DataFrame as their data."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    rank_rm = _LazyAnalysisMethod()
    mean_rm = _LazyAnalysisMethod()
    rank_mv = _LazyAnalysisMethod()
    paired_test = _LazyAnalysisMethod()
    screen = _LazyAnalysisMethod()

    def to_long(
        self,
        columns: Sequence[Hashable] | None = None,
        subject: str | None = None,
        within: str = "time",
        outcome: str = "score",
        *,
        pattern: str | None = None,
    ) -> pd.DataFrame:
        """Reshape a table with one column for each visit into one row for each visit.

        Parameters
        ----------
        columns : list, optional
            The visits' columns. Their order becomes the order of the levels. With `pattern`,
            the only columns to which it applies.
        subject : str, optional
            The column of ids. Without it the rows are numbered in a new column ``subject``,
            unless there is one of that name.
        within, outcome : str, default "time" and "score"
            Names for the new factor and the new column of values, where no pattern gives them.
        pattern : str, optional
            How the columns' names are built, such as ``"{outcome}_{week}"`` or
            ``"pain_{side}_{day}"``. Each placeholder names a new factor, and ``{outcome}`` makes
            one column for each outcome. Visits whose names read as times are ordered by them.

        Returns
        -------
        DataFrame
            Long data with all other columns and the ``attrs`` kept. Missing values are NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> wide = pd.DataFrame({"id": [1, 2], "pre": [5, 7], "post": [3, 6]})
        >>> wide.nparld.to_long(["pre", "post"], subject="id").values.tolist()
        [[1, 'pre', 5], [1, 'post', 3], [2, 'pre', 7], [2, 'post', 6]]
        >>> wide = pd.DataFrame({"pain_w0": [5], "pain_w4": [3], "sleep_w0": [6], "sleep_w4": [8]})
        >>> wide.nparld.to_long(pattern="{outcome}_{week}")
           subject week  pain  sleep
        0        1   w0     5      6
        1        1   w4     3      8
        """
        long, diagnostics = reshape_to_long(self._frame, columns, subject, within, outcome, pattern)
        for diagnostic in diagnostics:
            emit_warning(diagnostic, FileWarning)
        return long

    def assign_visits(
        self,
        column: str,
        visit_times: Mapping[Any, float],
        *,
        subject: str | Sequence[str],
        window: float,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """Add the column ``visit``, and keep each subject's nearest row for each planned visit.

        A row belongs to the visit that is nearest in time. Of two visits or two rows at the same
        distance, the earlier is taken. A `FileWarning` counts the dropped rows by reason.

        Parameters
        ----------
        column : str
            The actual time of each row, as a number.
        visit_times : dict
            Each visit's label and planned time, in the unit of `column`.
        subject : str or list of str
            The column or columns that identify a subject.
        window : float
            The largest distance of a row from its visit's time, inclusive.
        outcome : str, optional
            A column whose blank rows are kept only where a window has no other row.

        Returns
        -------
        DataFrame
            The kept rows in their order, with their index and the ``attrs``. The visits are
            ordered by their times.

        Examples
        --------
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"id": [1, 1, 2, 2], "day": [0, 26, -1, 33]})
        >>> rows.nparld.assign_visits("day", {"Baseline": 0, "Week 4": 28}, subject="id", window=7)
           id  day     visit
        0   1    0  Baseline
        1   1   26    Week 4
        2   2   -1  Baseline
        3   2   33    Week 4
        """
        id_columns = [subject] if isinstance(subject, str) else subject
        value_columns = [] if outcome is None else [outcome]
        assigned, diagnostics = assign_visits(
            self._frame, column, visit_times, id_columns, window, value_columns
        )
        for diagnostic in diagnostics:
            emit_warning(diagnostic, FileWarning)
        return assigned

    def expand_counts(self, column: str, subject: str | None = None) -> pd.DataFrame:
        """Turn a table of counts into one with a row for each subject.

        Parameters
        ----------
        column : str
            How many subjects each row stands for: whole numbers from 0. It is dropped.
        subject : str, default "subject"
            The column of ids. If the table has none of that name, the new rows are numbered in
            one. Otherwise each subject is repeated with all its rows, as ``7-1``, ``7-2``, ...

        Returns
        -------
        DataFrame
            With the ``attrs`` kept. A formula that names no subject uses the new ids.

        Examples
        --------
        >>> import pandas as pd
        >>> counts = pd.DataFrame({"arm": ["A", "B"], "grade": [1, 3], "Freq": [2, 1]})
        >>> counts.nparld.expand_counts("Freq").values.tolist()
        [[1, 'A', 1], [2, 'A', 1], [3, 'B', 3]]
        """
        expanded = expand_counts(self._frame, str(column), subject)
        # A named index holds design columns.
        return expanded if any(expanded.index.names) else expanded.reset_index(drop=True)

    def merge_spellings(self, columns: str | Sequence[str]) -> pd.DataFrame:
        """Make one value of those that differ only in case, spaces or type.

        Parameters
        ----------
        columns : str or list of str
            The columns in which each value gets its most frequent spelling.

        Returns
        -------
        DataFrame
            The same rows and ``attrs``.

        Examples
        --------
        >>> import pandas as pd
        >>> typed = pd.DataFrame({"arm": ["drug ", "Drug", "Drug", "Placebo"]})
        >>> typed.nparld.merge_spellings("arm")["arm"].tolist()
        ['Drug', 'Drug', 'Drug', 'Placebo']
        """
        frame = self._frame.copy(deep=False)
        for name in [columns] if isinstance(columns, str) else columns:
            frame, _ = merge_spellings(frame, str(name))
        return frame

    def split(self, column: str, pattern: str) -> pd.DataFrame:
        """Split a column that combines two factors, such as an arm and a visit, into one for each.

        Parameters
        ----------
        column : str
            The column to split. It stays in the table.
        pattern : str
            How its values are built, such as ``"{visit}_arm_{arm}"`` for REDCap's events or
            ``"{arm}_{visit}"`` for ``Drug_Week4``. Each placeholder names a new column. Every
            value must fit, or else be a visit alone, such as ``Baseline``.

        Returns
        -------
        DataFrame
            The same rows and ``attrs``, with the new columns. Parts that are numbers become
            numbers, and visits whose names read as times are ordered by them.

        Examples
        --------
        >>> import pandas as pd
        >>> events = pd.DataFrame({"event": ["baseline_arm_1", "week_4_arm_1", "week_4_arm_2"]})
        >>> events.nparld.split("event", "{visit}_arm_{arm}")
                    event     visit  arm
        0  baseline_arm_1  baseline    1
        1    week_4_arm_1    week_4    1
        2    week_4_arm_2    week_4    2
        """
        return split_column(self._frame, column, pattern)
