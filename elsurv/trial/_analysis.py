"""The rows of the report, each solved for a whole batch of subgroups at once."""

from collections.abc import Iterator, Sequence

from elsurv._types import Array
from elsurv.trial._common_value import ModelPart, Part
from elsurv.trial._curve_rows import CurveRows
from elsurv.trial._exposure_rows import FollowUp, Rates, Totals
from elsurv.trial._hazard_rows import CoxRows, RankTests
from elsurv.trial._lines import Row
from elsurv.trial._plan import COUNTS, Plan
from elsurv.trial._subjects import Subjects


class Analysis:
    def __init__(self, subjects: Subjects, plan: Plan) -> None:
        self.subjects = subjects
        self.plan = plan
        sections = [kind(subjects, plan) for kind in (Totals, FollowUp, Rates, CurveRows, CoxRows, RankTests)]
        self._sections = {measure: section for section in sections for measure in section.measures}

    def rows(self, tau: Array) -> list[Sequence[Row]]:
        """Return the rows of each subgroup, which has its own horizon."""
        measures = *COUNTS[: 2 + self.subjects.has_cause], *self.plan.measures
        lines = [line for measure in measures for line in self._sections[measure].lines(measure, tau)]
        return list(zip(*(line.rows() for line in lines), strict=True))

    def parts(self, like: Row, arm: int) -> Iterator[Part | ModelPart]:
        return self._sections[like.measure].parts(like, arm)
