import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--thorough", type=int, default=1, metavar="K", help="run K times as many seeded random problems")


def pytest_generate_tests(metafunc):
    """Run a test marked `seeds(n)` on n seeds, or on K times as many with --thorough K."""
    if marker := metafunc.definition.get_closest_marker("seeds"):
        metafunc.parametrize("seed", range(marker.args[0] * metafunc.config.getoption("--thorough", 1)))


@pytest.fixture(autouse=True)
def no_figure_outlives_its_test():
    yield
    pyplot.close("all")


@pytest.fixture
def ax():
    return pyplot.subplots()[1]
