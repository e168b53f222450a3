import pytest

from tests.bustr.analysis.one_route import open_one_route


@pytest.fixture
def database(tmp_path):
    return open_one_route(tmp_path)
