import pytest

from tests.jobs.ledger.in_process import leave_out_spark
from tests.jobs.ledger.town import Town


@pytest.fixture
def town(tmp_path, monkeypatch):
    leave_out_spark(monkeypatch)
    return Town(tmp_path)
