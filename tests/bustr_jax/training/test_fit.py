from types import SimpleNamespace

import pytest

from bustr_jax.training.fit import Objective, fit_network
from schemas.config.tasks import Fitting
from schemas.config.training import NetworkSettings
from tests.bustr_jax.training.slope import ADAM, DATASET, Slope, distance, squared_error


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        (Fitting(epochs=5, batch_size=16, patience=0), range(8, 81, 8)),  # 5 x 256 rows / 16
        (Fitting(max_steps=20, batch_size=16, patience=0), range(2, 21, 2)),
        (NetworkSettings(epochs=5, batch_size=16, patience=0), range(50, 501, 50)),  # never fewer than 500
        (NetworkSettings(steps=100, check_every=50, batch_size=16), [50, 100]),
    ],
)
def test_either_kind_of_settings_sets_the_steps_and_the_checks(settings, steps):
    objective = Objective(squared_error, lambda settings, steps: ADAM, distance)
    context = SimpleNamespace(seed=0, accelerator="cpu", checkpoints=None)
    curve = fit_network(Slope(), DATASET, objective, settings, context, phase="slope")
    assert [point.step for point in curve] == list(steps)
