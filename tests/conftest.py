import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import codec

# Seeded, so that CI is repeatable. No deadline, because the first example compiles the kernels.
settings.register_profile(
    "project",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("CODEDCACHE_EXAMPLES", 100)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("project")


@pytest.fixture(autouse=True)
def default_threads():
    yield
    codec.set_threads(None)


@pytest.fixture
def outside_data():
    """Finds a data set that may not be shipped with the project, or skips."""
    beside = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CODEDCACHE_DATA", beside))
    return lambda name: folder / name if (folder / name).exists() else pytest.skip(f"needs {name}")
