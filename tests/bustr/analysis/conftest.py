import pytest

from tests.bustr.analysis.line import line


@pytest.fixture
def database(tmp_path):
    return line(tmp_path)
