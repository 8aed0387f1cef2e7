"""A row of the report, the line that is that row in a whole batch of subgroups, and what every kind of row shares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._data.design import Design, uncoded_covariates
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables
from elsurv._errors import DataWarning, FewEventsWarning, Note, NotEstimableError, WeightsWarning
from elsurv._inference.batch import BatchModel, BatchResults, Notes, RaisingNotes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import FEW_EVENTS, ONE_SAMPLE, TWO_SAMPLES, Comparison, several_samples
from elsurv._inference.one_sided import one_sided_limits, one_sided_p, two_sided_alpha
from elsurv._segments import true_indices
from elsurv._types import Alternative, Array
from elsurv.trial._common_value import ModelPart, Part
from elsurv.trial._plan import Plan
from elsurv.trial._subjects import Subjects


class Row(NamedTuple):
    measure: str
    time: float
    kind: str
    group: Any
    estimate: float
    lower: float
    upper: float
    p: float
    notes: tuple[str, ...] = ()
    calibration: str = ""
    """It is "small_sample" if the row has a correction, "chi2" if it has none, and nothing for a count."""
    correction: str = ""
    """That correction in words."""
    fewest_events: float = math.inf
    """That any of its arms has, in the time that it covers."""
    side: Alternative = "two-sided"


def footnotes(notes: Sequence[Note]) -> tuple[str, ...]:
    """Return the causes of some notes. Warnings about the input were given once, when it was read."""
    return tuple(dict.fromkeys(note.cause for note in notes if note.kind not in (WeightsWarning, DataWarning)))


class Line:
    """One row of every subgroup's report. It is about some `arms`, and is filed under the `group` of the last."""

    def __init__(self, measure: str, times: Array, kind: str, arms: Sequence[int], group: Any) -> None:
        count = len(times)
        self.measure = measure
        self.times = times
        self.kind = kind
        self.arms = arms
        self.group = group
        self.numbers = np.full((count, 4), np.nan)
        """The estimate, two-sided limits and a two-sided p. `rows` takes one `side` of them."""
        self.side: Alternative = "two-sided"
        self.scores: Array | None = None
        """For a row with no estimate, something that has the sign of its contrast."""
        self.is_exponential = False
        """Whether the estimate and the limits are logarithms until then."""
        self.calibration = Calibration("")
        """That which is asked for. A count's has no name."""
        self.corrections = np.full(count, "", dtype=object)
        self.fewest_events = np.full(count, np.inf)
        self.notes = Notes(count)

    @property
    def unrefused(self) -> Array:
        """Mark the subgroups in which the row may still have a result."""
        return ~self.notes.refused

    def take_over(self, datasets: Array, posed: BatchModel | None, notes: Notes) -> None:
        """Record the notes and the corrections of the marked subgroups, which were fitted together."""
        self.notes.take_over(notes, datasets)
        if posed is not None:
            self.corrections[datasets] = np.where(posed.is_corrected.any(axis=1), posed.calibration.correction, "")

    def warn_of_few_events(self, events: Array, what: str) -> None:
        """Note where a row that has no small-sample form would need one."""
        for dataset in true_indices(events < FEW_EVENTS):
            cause = f"With so few events, the {what}'s interval may cover less often than stated."
            self.notes.warn(dataset, FewEventsWarning, cause)

    def rows(self) -> list[Row]:
        numbers = self.numbers.copy()
        if self.side != "two-sided":
            no_effect = float(self.kind.endswith("ratio") and not self.is_exponential)
            is_above = (numbers[:, 0] if self.scores is None else self.scores) > no_effect
            numbers[:, 3] = one_sided_p(numbers[:, 3], is_above, self.side)
            numbers[:, 1:3] = one_sided_limits(numbers[:, 1:3], self.side)
        if self.is_exponential:
            numbers[:, :3] = np.exp(numbers[:, :3])
        numbers[self.notes.refused] = np.nan
        notes = [footnotes(self.notes.by_dataset.get(dataset, ())) for dataset in range(len(numbers))]
        corrections = np.where(self.notes.refused, "", self.corrections).tolist()
        uncorrected = "chi2" if self.calibration.name else ""
        names = ["small_sample" if correction else uncorrected for correction in corrections]
        columns = self.times.tolist(), numbers.tolist(), notes, names, corrections, self.fewest_events.tolist()
        return [
            Row(self.measure, time, self.kind, self.group, *results, *about, self.side)  # type: ignore[call-arg]
            for time, results, *about in zip(*columns, strict=True)
        ]


class Section(ABC):
    """Makes the lines of some `measures`."""

    measures: Sequence[str]

    def __init__(self, subjects: Subjects, plan: Plan) -> None:
        self.subjects = subjects
        self.plan = plan
        self.groups = subjects.sample.groups
        self.every = range(len(self.groups))
        self.no_time = np.full(subjects.count, np.nan)

    @abstractmethod
    def lines(self, measure: str, tau: Array) -> Iterator[Line]:
        """Yield a measure's lines. Each subgroup has its own horizon."""

    def contrast(self, like: Row, arm: int) -> Line:
        """Begin the line of an arm's difference or ratio, which is `like` a row."""
        raise NotImplementedError

    def specify(self, line: Line, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        """Pose a line in the marked subgroups."""
        raise NotImplementedError

    def line(
        self,
        measure: str,
        times: Array,
        kind: str,
        arms: Sequence[int],
        calibration: str | None = None,
        until: Array | None = None,
    ) -> Line:
        """Begin a line that rests on the events `until` some times, or on all."""
        subjects = self.subjects
        line = Line(measure, times, kind, arms, None if len(arms) > 2 else self.groups[arms[-1]])
        line.fewest_events = (subjects.events if until is None else subjects.events_by(until))[:, arms].min(axis=1)
        line.calibration = Calibration(calibration or self.plan.calibration)
        if len(arms) == 2:
            line.side = self.plan.side(measure)
        self.refuse_missing(line, arms)
        return line

    def refuse_missing(self, line: Line, arms: Sequence[int]) -> None:
        for dataset, i in zip(*(self.subjects.sizes[:, arms] == 0).nonzero(), strict=True):
            line.notes.refuse(
                dataset, NotEstimableError(f"There are no subjects{self.subjects.sample.location(arms[i])}.")
            )

    def refuse_unless(self, line: Line, check: Callable[[Sample], None]) -> None:
        """Refuse a line in every subgroup if the whole study fails a check."""
        for dataset in range(self.subjects.count):
            line.notes.attempt(dataset, check, self.subjects.sample)

    def comparison(self, kind: str, arms: Sequence[int], ranks: bool = False) -> Comparison:
        if kind == "test":
            return several_samples([self.groups[arm] for arm in arms], None, ranks)
        return ONE_SAMPLE if kind == "arm" else TWO_SAMPLES["ratio" if kind == "ratio" else "difference"]

    def coded_covariates(self, sample: Sample) -> tuple[Design, Array]:
        assert self.plan.covariates is not None
        design = Design()
        return design, design.fit(uncoded_covariates(self.plan.covariates.iloc[sample.input_row], "X"), "X")

    def solved(self, line: Line, same_test: Line | None = None) -> Line:
        """Fill a line from its `specify`. It takes its p-values from any that has the `same_test`."""
        if same_test is not None:
            line.numbers[:, 3] = same_test.numbers[:, 3]
        if (datasets := line.unrefused).any():
            solved = BatchResults(*self.specify(line, datasets), line.calibration)
            if line.kind != "arm":
                p = line.numbers[datasets, 3]
                line.numbers[datasets, 3] = np.fmax(p, solved.p_values(asked=np.isnan(p)))
            if line.kind != "test":
                line.numbers[datasets, :3] = solved.intervals(two_sided_alpha(self.plan.alpha, line.side))
            line.take_over(datasets, solved.batch, solved.notes)
        return line

    def component(self, arm: int) -> int:
        """Return which component of its problems an arm's contrast is."""
        return 0

    def parts(self, like: Row, arm: int) -> Iterator[Part | ModelPart]:
        """Pose an arm's contrast with the reference in every subgroup, for the test that it is the same in all."""
        line = self.contrast(like, arm)
        if (datasets := line.unrefused).any():
            spec, tables = self.specify(line, datasets)
            posed = spec.build(tables, line.calibration, RaisingNotes(tables.cells.n_datasets))
            yield Part(
                posed, self.component(arm), like.kind == "ratio" and not line.is_exponential, self.clusters(line)
            )

    def clusters(self, line: Line) -> Array | None:
        """Return the clusters that a line's problem has."""
        cluster = self.subjects.sample.cluster
        return None if cluster is None else np.unique(cluster[np.isin(self.subjects.group, line.arms)])
