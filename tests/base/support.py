"""A fit of two components that the tests of the base classes share."""

import elsurv
from elsurv.estimands import restricted_mean, survival_at
from tests.support import veteran_design

VETERAN = veteran_design()
VETERAN_ROWS = VETERAN["time"], VETERAN["died"]
TWO_DIFFERENCES = elsurv.TwoSampleMeanELFitter([restricted_mean(90), survival_at(30)]).fit(
    *VETERAN_ROWS, groups=VETERAN["trt"]
)
