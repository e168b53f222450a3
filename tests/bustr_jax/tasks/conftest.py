import pytest

from bustr_jax.tasks import stages
from tests.bustr_jax.tasks.crossroads import fill, run_in


@pytest.fixture(scope="session")
def evaluated(tmp_path_factory):
    """The crossroads, with all four models trained and evaluated."""
    run = run_in(tmp_path_factory.mktemp("crossroads"))
    fill(run)
    stages.train(run)
    stages.evaluate(run)
    return run
