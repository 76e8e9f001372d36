import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.MAT"  # the content decides the format, whatever the suffix
