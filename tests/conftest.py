from pathlib import Path

import pytest
from hypothesis import settings

settings.load_profile("ci")  # Every run tries the same examples, and none fails for being slow.

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public sample data, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the public sample data is not in ../shared/data")
    return SHARED / "data"
