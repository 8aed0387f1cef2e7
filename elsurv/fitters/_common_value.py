"""The report's way to the test that several fitted fitters share one value. It is not public."""

from collections.abc import Sequence
from typing import Any

from elsurv._models.common_value import Part, common_value_p
from elsurv._types import Array
from elsurv.fitters._base import Fitter


def equal_values_p(
    fits: Sequence[tuple[Fitter[Any], Array | None]],
    component: int = 0,
    is_ratio: bool = False,
    candidates: Array | None = None,
) -> float:
    """Test that a component is the same in some fits, each given with the sorted codes of its clusters."""
    return common_value_p([Part(fitter._model, component, is_ratio, clusters) for fitter, clusters in fits], candidates)
