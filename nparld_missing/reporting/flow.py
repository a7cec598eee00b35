"""The flow of subjects through a study: its counts, its CONSORT diagram and its table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..design import Design, Factor
from ..inference.comparison import Comparison
from ..inference.missingness import Flow, find_multi_period_subjects, find_visit_factor
from ..stats.arrays import Bools
from . import labels
from .columns import build_count_column, build_table
from .document import Column, Table
from .events import classify_subjects, find_intercurrent_subjects
from .formatting import format_count_percent
from .groupings import format_unit_counts
from .plots.flow_chart import MAX_FLOW_COLUMNS, FlowStage

_MAX_LISTED_VISITS = 6
_ALL_SUBJECTS = -1
"""The index of the total in the result of `Flow.count_by_group`."""


def list_group_headings(design: Design) -> dict[int, str]:
    """Return the heading of each group and of the total, by index in `Flow.count_by_group`."""
    names = labels.format_combinations(design, design.between) if design.between else []
    return dict(enumerate(names)) | {_ALL_SUBJECTS: "All"}


class SubjectFlow:
    """The state of every subject at the visit of a comparison, or else at the last visit.

    The subjects of a crossover are followed through all its periods, by sequence.
    """

    def __init__(self, design: Design, comparison: Comparison | None, assume: str) -> None:
        self._is_modelled = assume == "mar"
        self._is_crossover = design.crossover is not None
        self._design = design.as_scheduled
        self._comparison = None if design.crossover else comparison
        self._flow, self._reasons = Flow.from_design(design), design.missing_reasons
        self._visits, self._visit_index = self._find_final_visit()
        self._visit = self._visits and labels.format_level_names(self._visits)[self._visit_index]

        headings = list_group_headings(self._design)
        total_heading = {_ALL_SUBJECTS: headings.pop(_ALL_SUBJECTS)}
        self._groups = headings if len(headings) <= MAX_FLOW_COLUMNS else {}
        self._columns = self._groups or total_heading

        self._everyone = np.ones(len(self._flow.group), dtype=bool)
        self._is_analysed = np.arange(len(self._everyone)) < design.subject_count
        if design.crossover:
            self._is_analysed[: design.subject_count] = find_multi_period_subjects(design)
        self._by_event, self._is_censored = classify_subjects(self._design, self._comparison)
        self._has_event = np.logical_or.reduce([~self._everyone, *self._by_event.values()])
        self._by_intercurrent_event = {
            event: find_intercurrent_subjects(event, self._comparison)
            for event in design.intercurrent
        }
        self._observed = self._arrange_by_visit()
        self._is_missing = ~self._observed[:, self._visit_index].any(axis=1) & ~self._has_event

    def _find_final_visit(self) -> tuple[Factor | None, int]:
        if self._comparison is not None:
            return self._comparison.visits, self._comparison.visit_index or 0
        visits = find_visit_factor(self._design)
        if visits is None or not labels.is_order_certain(visits) or visits.unscheduled:
            return None, 0
        return visits, len(visits) - 1

    def _arrange_by_visit(self) -> Bools:
        """Return who has a value: (subjects, visits, outcomes and other occasions of a visit)."""
        design, visits, observed = self._design, self._visits, self._flow.observed
        if visits is None or visits.name not in design.within:
            return observed.reshape(len(observed), 1, -1)
        shape = [len(design.get_factor(name)) for name in design.within]
        by_factor = observed.reshape(len(observed), len(design.outcomes), *shape)
        axis = 2 + design.within.index(visits.name)
        return np.moveaxis(by_factor, axis, 1).reshape(len(observed), len(visits), -1)

    def describe(self) -> dict[str, Any]:
        """Return the counts for the text, with those of each group where there are few groups."""
        sizes = self._flow.count_by_group()
        names = {index: self._format_group(name) for index, name in self._groups.items()}
        group_sizes = [f"{sizes[index]:,} in {name}" for index, name in names.items()]
        if names and (unknown_count := (self._flow.group < 0).sum()):
            group_sizes.append(f"{unknown_count:,} in none of these")

        def describe_subjects(mask: Bools) -> dict[str, Any] | None:
            counts = self._flow.count_by_group(mask)
            texts = list(map(format_count_percent, counts, sizes, strict=True))
            by_group = [f"{texts[index]} in {name}" for index, name in names.items()]
            return {"total": texts[_ALL_SUBJECTS], "by_group": by_group} if mask.any() else None

        # Without a comparison, the estimand is about every visit and not only the last.
        needed = self._observed[:, [self._visit_index]] if self._comparison else self._observed
        return {
            "subject_count": len(self._everyone),
            "analysed_count": int(self._is_analysed.sum()),
            "group_sizes": group_sizes,
            "visit": self._visit,
            "has_visits": bool(self._design.within),
            "scope": labels.format_baseline_exclusion(self._design),
            "with_event": describe_subjects(self._has_event),
            "without_value": describe_subjects(self._is_missing),
            "dropout_count": int((~needed.all(axis=(1, 2)) & ~self._has_event).sum()),
        }

    def _format_group(self, name: str) -> str:
        if self._is_crossover:
            return f"the sequence “{name}”"
        return labels.format_group_name(name)

    def build_stages(self) -> list[FlowStage]:
        """Return the rows of the diagram, from the top."""
        top = [f"In the data (n = {len(self._everyone):,})"]
        if unknown_count := (self._flow.group < 0).sum():
            top.append(f"In no known group, and without a value: {unknown_count:,}")
        stages = [FlowStage([top])]
        if self._groups:
            stages.append(self._build_stage("", self._everyone, {}))
        if self._is_crossover:
            return [*stages, *self._build_crossover_stages()]
        if masks := self._by_intercurrent_event:
            title = "Intercurrent event" + (f" before {self._visit}" if self._visit else "")
            parts = {f"{event.title} ({event.strategy})": mask for event, mask in masks.items()}
            stages.append(self._build_stage(title, np.logical_or.reduce([*masks.values()]), parts))
        if self._by_event:
            title = "With an event" if self._design.spec.status is None else "With a first event"
            title += f" by {self._visit}" if self._visit else ""
            stages.append(self._build_stage(title, self._has_event, self._by_event))
        at_visit = f" at {self._visit}" if self._visit else ""
        if self._visit or self._is_missing.any():
            reasons = self._classify_missing_subjects()
            stages.append(
                self._build_stage(f"No value{at_visit}", self._is_missing, reasons, is_shaded=True)
            )
        parts, unit_counts = self._classify_analysed(at_visit), format_unit_counts(self._design)
        return [
            *stages,
            self._build_stage("In the analysis", self._is_analysed, parts, unit_counts),
        ]

    def _build_crossover_stages(self) -> list[FlowStage]:
        is_analysed, is_complete = self._is_analysed, self._flow.is_complete
        parts = {"With every value": is_complete, "With some values": is_analysed & ~is_complete}
        analysed = self._build_stage("In the analysis", is_analysed, parts)
        if is_analysed.all():
            return [analysed]
        title = "Without values in two periods"
        reasons = self._select_reasons(~is_analysed)
        return [self._build_stage(title, ~is_analysed, reasons, is_shaded=True), analysed]

    def _build_stage(
        self,
        title: str,
        mask: Bools,
        parts: Mapping[str, Bools],
        subtitles: Sequence[str] = (),
        *,
        is_shaded: bool = False,
    ) -> FlowStage:
        """Return a box for each column, with the count of `mask` and of each non-empty part."""
        totals = self._flow.count_by_group(mask)
        counts = {
            text: self._flow.count_by_group(part) for text, part in parts.items() if part.any()
        }
        boxes = [
            [
                f"{title or heading} (n = {totals[index]:,})",
                *([subtitles[index]] if subtitles else []),
                *(f"{text}: {count[index]:,}" for text, count in counts.items()),
            ]
            for index, heading in self._columns.items()
        ]
        return FlowStage(boxes, is_shaded)

    def _classify_missing_subjects(self) -> dict[str, Bools]:
        """Classify those without a value at the visit by when they were last seen, if known."""
        visits, visit_index, reasons = self._visits, self._visit_index, {}
        if visits is not None and len(visits) > 1 and labels.is_order_certain(visits):
            is_missing = self._is_missing & self._is_analysed
            last = np.where(self._observed.any(axis=2), np.arange(len(visits)), -1).max(axis=1)
            scope = labels.format_baseline_exclusion(self._design) or " at any visit"
            masks = {f"No value{scope}": last < 0}
            if visit_index > _MAX_LISTED_VISITS:
                masks["Last seen at an earlier visit"] = (last >= 0) & (last < visit_index)
            else:
                for index, name in enumerate(labels.format_level_names(visits)[:visit_index]):
                    masks[f"Last seen at {name}"] = last == index
            masks["Seen again later"] = last > visit_index
            reasons = {text: is_missing & mask for text, mask in masks.items()}
        return reasons | {
            "Excluded, with no value at all": self._is_missing & ~self._is_analysed,
            **self._select_reasons(self._is_missing),
            **{
                f"Of all these, after “{event.title}”": self._is_missing & mask
                for event, mask in self._by_intercurrent_event.items()
                if event.strategy == "hypothetical"
            },
            "Of all these, censored": self._is_censored & self._is_missing,
        }

    def _select_reasons(self, mask: Bools) -> dict[str, Bools]:
        """Return the subjects in `mask` for each reason that another column gives."""
        if (column := self._reasons) is None:
            return {}
        return {
            f"Reason “{label}” ({column.name})": mask & (column.values == value)
            for value, label in column.labels.items()
        }

    def _classify_analysed(self, at_visit: str) -> dict[str, Bools]:
        observed = self._observed[:, self._visit_index]
        has_value = ~self._is_missing & ~self._has_event
        parts = {f"With a value{at_visit}": has_value}
        if self._design.outcomes[0].is_placeholder:
            parts = {
                "Without an event": has_value & ~self._is_censored,
                "Censored": self._is_censored,
            }
        elif observed.shape[1] > 1:
            is_complete = observed.all(axis=1)
            parts = {
                f"With every value{at_visit}": has_value & is_complete,
                "With some values": has_value & ~is_complete,
            }
        return parts | {
            "Ranked by their event": self._has_event,
            "Modelled as missing at random" if self._is_modelled else "With other data only": (
                self._is_missing & self._is_analysed
            ),
        }

    def build_table(self) -> Table:
        """Return the subjects of each group who have a value at each visit, baseline included."""
        design = self._design.unadjusted
        flow = Flow.from_design(design)
        rows = [("In the data", flow.count_by_group())]
        for outcome_index, outcome in enumerate(design.outcomes):
            prefix = f"With {outcome.title}" if len(design.outcomes) > 1 else "Observed"
            for occasion, visit in enumerate(labels.format_combinations(design, design.within)):
                counts = flow.count_by_group(flow.observed[:, outcome_index, occasion])
                rows.append((f"{prefix} at {visit}" if visit else prefix, counts))
        for name, mask in classify_subjects(design, None)[0].items():
            noun = "event" if design.spec.status is None else "first event"
            rows.append((f"With the {noun} {name}", flow.count_by_group(mask)))
        for event in design.intercurrent:
            counts = flow.count_by_group(find_intercurrent_subjects(event, None))
            rows.append((f"With the intercurrent event {event.title}", counts))
        if flow.observed[0].size > 1:
            rows.append(("With every value", flow.count_by_group(flow.is_complete)))
        visits = find_visit_factor(design)
        if visits and labels.is_order_certain(visits) and flow.has_returned.any():
            rows.append(("Seen again after a missed visit", flow.count_by_group(flow.has_returned)))
        if self._flow.has_no_value.any():
            name = "Without any value" + ("" if design is self._design else " but the baseline")
            name += ", and without an event" if design.events else ""
            rows.append((name, self._flow.count_by_group(self._flow.has_no_value)))
        rows.append(("In the analysis", self._flow.count_by_group(self._is_analysed)))
        counts = np.array([counts for _, counts in rows])
        columns = [
            build_count_column(heading, counts[:, index], counts[0, index])
            for index, heading in list_group_headings(self._design).items()
        ]
        return build_table("", [Column("Subjects", [name for name, _ in rows])], columns)
