"""What the Kaplan–Meier curve refuses."""

import pytest

import elsurv
from elsurv.exceptions import NotEstimableError
from tests.support import E, T, quiet

pytestmark = quiet


def test_a_landmark_past_everyone_names_the_last_time():
    with pytest.raises(NotEstimableError, match=f"Choose a landmark below {max(T):g}"):
        elsurv.KaplanMeierELFitter(landmark=1000).fit(T, E)
