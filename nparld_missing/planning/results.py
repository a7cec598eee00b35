"""The result of `sample_size`, and the documents of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ..diagnostics import Diagnostic, capitalize_first, format_list
from ..reporting.columns import tabulate_frame
from ..reporting.document import Block, Document, Heading, Paragraph, Table, build_list_section
from .runner import NON_INFERIORITY_TERM, WIN_TERM
lazy from ..reporting.plots.canvas import Canvas
lazy from ..reporting.plots.charts import draw_power_curve
lazy from ..reporting.writers.html import render_html
lazy from ..reporting.writers.text import render_text

_COMPARISON_NAMES = frozendict(
    {WIN_TERM: "win probability", NON_INFERIORITY_TERM: "non-inferiority"}
)


@dataclass(frozen=True, eq=False, repr=False)
class SampleSizeResult:
    """The result of `sample_size`.

    Attributes
    ----------
    n : int
        The subjects to recruit in each group, dropouts included. With `ratio`, those of the
        first group.
    power : float
        The simulated power at `n`.
    curve : DataFrame
        The columns of `power`, for each size ``n`` that was simulated, and its
        ``n_simulations``. Only the size found is sure to have the full number.
    term : str
    target : float
    seed : int or None
        The integer ``rng`` that repeats this result.
    notes : list of str
    sizes : tuple of int
        The subjects to recruit, group by group. With `generate`, the sizes that it was given.
    total : int
        Their sum.
    win_probability : float or None
        The true win probability at the last visit, of the second of two simulated groups.
    lost : float or None
        The proportion of subjects who have no value at the last visit. None with `generate`.
    assumptions : dict of str
        What the result rests on, in words, under a heading each.
    paragraph : str
        The result and its assumptions, for a protocol.
    periods : int
        2 for a crossover, whose groups are its sequences.
    clusters : tuple of int
        The clusters to recruit, group by group. Empty without `cluster_size`.

    Examples
    --------
    >>> from nparld_missing import sample_size
    >>> plan = sample_size(times=1, win_probability=0.8, ratio=2, n_simulations=100, rng=1)
    >>> plan.sizes == (plan.n, 2 * plan.n)
    True
    """

    n: int
    power: float
    curve: pd.DataFrame
    term: str
    target: float
    seed: int | None
    notes: list[Diagnostic]
    sizes: tuple[int, ...]
    win_probability: float | None
    lost: float | None
    assumptions: dict[str, str]
    paragraph: str
    periods: int
    clusters: tuple[int, ...]

    @property
    def total(self) -> int:
        """The subjects to recruit in all groups."""
        return sum(self.sizes)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw the simulated powers with their intervals, and a smooth curve through them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from nparld_missing import sample_size
        >>> plan = sample_size(shift=[0, 0, 1, 1], term="time", n_simulations=50, rng=1)
        >>> plan.plot().axes[0].get_ylabel()
        'Power'
        """
        intervals = self.curve[["power", "conf_low", "conf_high"]].to_numpy().T
        title = capitalize_first(self._test_name) if self.term in _COMPARISON_NAMES else self.term
        label = f"Subjects in {'each' if self._is_balanced else 'the first'} {self._group_noun}"
        sizes = self.curve.index.to_numpy()
        return draw_power_curve(Canvas(ax), sizes, intervals, self.target, self.n, title, label)

    @property
    def _group_noun(self) -> str:
        return "sequence" if self.periods > 1 else "group"

    @property
    def _is_balanced(self) -> bool:
        return len(set(self.sizes)) == 1

    @property
    def _test_name(self) -> str:
        if self.term not in _COMPARISON_NAMES:
            return self.term
        return _COMPARISON_NAMES[self.term] + ("" if self.periods > 1 else " at the last visit")

    def _build_document(self) -> Document:
        facts = [("Term", self._test_name)]
        for unit, counts in {"Subjects": self.sizes, "Clusters": self.clusters}.items():
            if counts:
                texts = map("{:,}".format, counts[:1] if self._is_balanced else counts)
                facts.append((f"{unit} per {self._group_noun}", format_list(texts)))
        if len(self.sizes) > 1:
            facts.append(("Subjects in all", f"{self.total:,}"))
        facts.append(("Simulated power", f"{self.power:.3f}, for a target of {self.target:g}"))
        axis = "" if self._is_balanced else f", by the size of the first {self._group_noun}"
        blocks = [
            Table.from_facts(facts),
            *_build_protocol_blocks(self.assumptions, self.paragraph),
            Heading(f"Power curve{axis}"),
            tabulate_frame(self.curve),
            *build_list_section("Notes", self.notes),
        ]
        return Document("Sample size", blocks)

    def __repr__(self) -> str:
        return render_text(self._build_document())

    def _repr_html_(self) -> str:
        return render_html(self._build_document())


def build_power_document(table: pd.DataFrame) -> Document:
    """Return the document of a table from `power`."""
    blocks = [
        tabulate_frame(table[["power", "conf_low", "conf_high", "n_failed"]]),
        *_build_protocol_blocks(table.attrs["assumptions"], table.attrs["paragraph"]),
        *build_list_section("Notes", table.attrs["notes"]),
    ]
    return Document("Power", blocks)


def _build_protocol_blocks(assumptions: Mapping[str, str], paragraph: str) -> list[Block]:
    facts = Table.from_facts(list(assumptions.items()))
    return [Heading("Assumptions"), facts, Heading("For the protocol"), Paragraph(paragraph)]
