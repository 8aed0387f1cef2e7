"""The data and the way of picking rows that the tests of the report share."""

from elsurv.datasets import load_veteran

VETERAN = load_veteran()
NUMBERS = ["estimate", "lower", "upper"]


def pick(report, measure, kind):
    return report.summary.query(f"measure == {measure!r} and kind == {kind!r}")
