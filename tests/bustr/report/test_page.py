import shutil
import subprocess
import sys

import pytest

from bustr.report.stage import report
from bustr.report.summary import summarise_run
from bustr_jax.evaluate import evaluate
from bustr_jax.train import train
from schemas.errors import NotEnoughDataError
from schemas.split import splits_of
from schemas.tables.audit import FUNNEL, QUALITY_CHECKS
from schemas.tables.network import SEGMENTS
from schemas.tables.results import EVALUATIONS
from schemas.tables.timetable import PATTERNS, STOPS
from tests.bustr_jax.village import ROUTES, dial_bustr, make_run, place, store_shingles, week_of_shingles

pytestmark = pytest.mark.slow

MARKUP = '<img src="x" onerror="alert(1)">{{ 7 * 7 }}'
SETTINGS = {"seed": 3, "evaluation": {"min_slice_rows": 20}, "agency": [{"id": "village", "gtfs": "gtfs"}]}


def store_surroundings(run):
    """Streets, names and counts, with markup wherever an agency's text reaches the page."""
    ours, week = {"agency_id": "village"}, {"week": "2024-W04", "stage": "ingest"}
    pieces = [(route, at, *ROUTES[route]) for route in ROUTES for at in range(10)]
    tables = {
        SEGMENTS: {
            "segment_id": [f"{place(route, at):015x}" for route, at, _, _ in pieces],
            "latitudes": [[north, north] for _, _, north, _ in pieces],
            "longitudes": [[east + 0.01 * at, east + 0.01 * (at + 1)] for _, at, _, east in pieces],
            **ours | {"length_m": 100},
        },
        STOPS: ours | {"feed_id": "f", "stop_id": "s", "stop_name": MARKUP, "latitude": 10, "longitude": 20},
        PATTERNS: ours
        | {"pattern_id": "village-a", "route_id": "a", "route_name": MARKUP, "stop_ids": [["s"]]},
        FUNNEL: ours | week | {"input": "pings", "outcome": ["kept", "off_route"], "rows": [7500, 2500]},
        QUALITY_CHECKS: week
        | {"table_name": "pings", "statement": "no day is missing", "passed": False, "detail": MARKUP},
    }
    for table, columns in tables.items():
        run.lake.replace(table, table.build(**columns), {})


def store_delays(run, split):
    rows = EVALUATIONS.build(
        run_id=split.run_id,
        week=split.week,
        task="delay",
        model=["delay_lstm", "stays"],
        slice="all",
        metric="rmse_s",
        value=[70.25, 61.5],
        n=900,
    )
    run.lake.replace(EVALUATIONS, rows, {"task": ["delay"]})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    run = make_run(tmp_path_factory.mktemp("home"), "2024-W03..2024-W05", **SETTINGS)
    store_shingles(
        run, [row for week in range(1, 6) for row in week_of_shingles(week, "abcd" if week == 5 else "abc")]
    )
    store_surroundings(run)
    with pytest.MonkeyPatch.context() as patch:
        dial_bustr(patch)
        train(run)
        evaluate(run)
    store_delays(run, splits_of(run)[-1])
    report(run)
    return run


@pytest.fixture
def page(browser, run):
    """The newest report. Any complaint from the console, or request for something else, fails the test."""
    page, trouble = browser.new_page(offline=True), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda request: request.is_navigation_request() or trouble.append(request.url))
    page.goto(run.home.report(splits_of(run)[-1].run_id).as_uri())
    yield page
    page.close()
    assert trouble == []


def test_the_first_screen_answers_the_three_questions(page):
    headlines = page.locator(".headline")
    assert headlines.all_inner_texts() == [
        "Promoted",
        "Nowhere in particular",
        "Still ahead of the baselines",
    ]
    assert all(headline.bounding_box()["y"] < page.viewport_size["height"] for headline in headlines.all())
    assert "bustr is off by 3.0% on average" in page.inner_text(".answers")


def test_every_section_has_its_figures(page):
    assert {plot.get_attribute("aria-label") for plot in page.locator("svg[role=img]").all()} == {
        *(
            "Error through the day",
            "Coverage through the day",
            "Learning curve of bustr",
            "Segments of village",
        ),
        *("Error week by week", "Coverage week by week", "Older models on this week", "The cost of age"),
    }
    assert page.locator("#funnel tr", has_text="off route").inner_text().split()[-2:] == ["2,500", "25.0%"]
    assert page.inner_text("#tasks tbody").split() == ["stays", "61.50", "delay_lstm", "70.25"]
    assert all(
        page.locator(link.get_attribute("href")).count() for link in page.locator("a[href^='#']").all()
    )


def test_an_agencys_text_stays_text(page):
    assert page.locator("img").count() == 0
    for section in ("#slices", "#map", "#checks"):
        assert MARKUP in page.inner_text(section)


def test_the_page_fits_a_phone_and_follows_the_dark_setting(page):
    colour = "getComputedStyle(document.body).backgroundColor"
    light = page.evaluate(colour)
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme="dark")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.evaluate(colour) != light


def test_the_map_switches_layers_and_weeks_link_to_their_reports(page):
    page.get_by_label("Speed", exact=True).check()
    assert page.locator("[data-layer]:visible").get_attribute("data-layer") == "speed"
    page.get_by_role("link", name="2024-W03").click()
    assert page.locator(".headline").all_inner_texts()[::2] == ["Promoted", "Not measured"]


def test_data_docs_are_linked_once_they_exist(run):
    path, link = run.home.report(splits_of(run)[-1].run_id), 'href="../data-docs/index.html"'
    assert link not in path.read_text()
    (run.home.root / "data-docs").mkdir()
    report(run)
    assert link in path.read_text()


def test_the_summary_gives_the_results_and_the_path(run):
    lines = summarise_run(run).splitlines()
    assert lines[0] == "2024-W03  bustr 3.0%  promoted"
    assert "  stays       rmse_s 61.50" in lines
    assert lines[-1] == f"Report: {run.home.report(splits_of(run)[-1].run_id)}"


def test_a_run_is_reported_once_any_task_has_figures(run, tmp_path):
    other = make_run(shutil.copytree(run.home.root, tmp_path / "home"), seed=99)
    with pytest.raises(NotEnoughDataError, match="has not been evaluated"):
        report(other)
    (split,) = splits_of(other)
    store_delays(other, split)
    report(other)
    assert "70.25" in other.home.report(split.run_id).read_text()
    assert "rmse_s 70.25" in summarise_run(other)


def test_a_simulated_part_week_of_baselines_says_all_three(tmp_path):
    run = make_run(tmp_path, models=["linear"], agency=[{"id": "village", "gtfs": "gtfs", "simulated": True}])
    store_shingles(run, [*week_of_shingles(1), *week_of_shingles(2), *week_of_shingles(3)[:5]])
    for stage in (train, evaluate, report):
        stage(run)
    for text in (summarise_run(run), run.home.report(splits_of(run)[0].run_id).read_text()):
        assert "simulated data" in text.lower()
        assert "data on 1 of 7 days" in text
        assert "No candidate" in text
        assert "Too few rows to say" in text


def test_reporting_needs_no_jax():
    code = "import sys, bustr.report.stage, bustr.report.summary; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
