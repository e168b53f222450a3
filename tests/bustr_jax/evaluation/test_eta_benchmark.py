import numpy as np
import pytest

from bustr_jax.evaluation.eta_benchmark import measure_accuracy_by_bucket, measure_overall_accuracy


@pytest.mark.parametrize(
    ("actual_s", "bucket", "early_s", "late_s"),
    [
        (0, 0, 30, 90),
        (179, 0, 30, 90),
        (180, 1, 60, 150),
        (359, 1, 60, 150),
        (360, 2, 60, 210),
        (599, 2, 60, 210),
        (600, 3, 90, 270),
        (899, 3, 90, 270),
    ],
)
def test_margins_are_inclusive_and_forgive_a_late_bus_more(actual_s, bucket, early_s, late_s):
    def judge(predicted_s):
        return list(measure_accuracy_by_bucket(np.array([predicted_s]), np.array([actual_s])).values())[
            bucket
        ]

    assert judge(actual_s + early_s) == judge(actual_s - late_s) == (100, 1)
    assert judge(actual_s + early_s + 1) == judge(actual_s - late_s - 1) == (0, 1)


def test_score_is_the_plain_mean_of_the_buckets_and_ignores_what_is_outside_them():
    actual_s = np.array([60, 60, 60, 60, 200, 400, 400, 700, 900, -1])
    predicted_s = np.array([60, 60, 60, 500, 200, 400, 0, 0, 900, -1])
    assert measure_overall_accuracy(predicted_s, actual_s) == ((75 + 100 + 50 + 0) / 4, 8)


def test_an_empty_bucket_leaves_no_score():
    assert np.isnan(measure_overall_accuracy(np.array([60.0]), np.array([60.0])).pct)
