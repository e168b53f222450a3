import pytest

from bustr.report import plots


@pytest.mark.parametrize(
    ("low", "high", "ticks"),
    [(13.2, 17.9, [13, 14, 15, 16, 17, 18]), (-3, 41, [-10, 0, 10, 20, 30, 40, 50]), (5, 5, [5, 5.1])],
)
def test_ticks_are_round_and_enclose_the_data(low, high, ticks):
    assert plots.round_numbers(low, high) == ticks


def test_a_line_breaks_where_a_figure_is_missing():
    (line,) = plots.plot_lines(
        "", "", {"bustr": [(0, 10), (1, 20), (2, None), (3, 15)], "absent": [(0, None)]}
    ).lines
    assert [letter for letter in line.path if letter.isalpha()] == ["M", "L", "M"]
    assert [dot.y for dot in line.dots] == [plots.BOTTOM, plots.TOP, (plots.BOTTOM + plots.TOP) / 2]


def test_one_point_is_no_plot():
    assert plots.plot_lines("", "", {"bustr": [(0, 10), (1, float("nan"))]}) is None
