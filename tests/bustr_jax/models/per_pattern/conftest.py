import jax
import pytest

from bustr_jax.evaluate import evaluate
from bustr_jax.train import train
from tests.bustr_jax.models.per_pattern.crossroads import fill, run_in


@pytest.fixture(scope="package", autouse=True)
def quick_compilation():
    """These networks are so small that compiling them is nearly all of the time."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="package")
def evaluated(tmp_path_factory):
    """The crossroads, with all four models trained and evaluated."""
    run = run_in(tmp_path_factory.mktemp("crossroads"))
    fill(run)
    train(run)
    evaluate(run)
    return run
