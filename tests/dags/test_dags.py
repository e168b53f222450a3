from contextlib import suppress
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from bustr.operations.attempts import attempt, read_attempts
from bustr.operations.scheduler.installation import dags_folder
from schemas.errors import InputError, StageOutcome
from schemas.run import Home

TORONTO = '[airflow]\ntimezone = "America/Toronto"\n'
WEEK_5 = {"data_interval_start": datetime(2022, 1, 31, 8, tzinfo=UTC)}


def test_stages_run_in_order_with_the_task_models_beside_train(load_dag):
    trainers = {"train", "convlstm", "pcf", "delay_lstm", "helix"}
    assert {task.task_id: task.upstream_task_ids for task in load_dag("weekly").tasks} == {
        "wait_for_data": set(),
        "ingest": {"wait_for_data"},
        "match": {"ingest"},
        "features": {"match"},
        **{trainer: {"features"} for trainer in trainers},
        "evaluate": trainers,
        "report": {"evaluate"},
    }


@pytest.mark.parametrize("name", ["weekly", "study", "maintenance"])
def test_every_task_has_docs_a_timeout_and_the_configs_retries(load_dag, name):
    for task in load_dag(name, sections="[airflow]\nretries = 4\ntimeout_hours = 0.5").tasks:
        assert task.doc_md
        assert task.retries == 4
        assert task.execution_timeout == timedelta(hours=5 if name == "study" else 0.5)


def test_assets_name_real_tables_and_the_model(load_dag):
    from schemas.tables import all_tables

    assets = {asset.name for task in load_dag("weekly").tasks for asset in task.outlets}
    assert assets - {f"bustr.{name}" for name in all_tables()} == {"bustr.model"}


def test_a_broken_config_leaves_the_dag_in_place(load_dag):
    assert "ingest" in load_dag("weekly", top="no_such_key = 1").task_ids


def test_an_interval_runs_from_monday_0300_local_across_a_clock_change(load_dag):
    dag = load_dag("weekly", sections=TORONTO)
    import pendulum
    from airflow.serialization.encoders import coerce_to_core_timetable

    timetable = coerce_to_core_timetable(dag.timetable)
    interval = timetable.infer_manual_data_interval(run_after=pendulum.datetime(2024, 3, 12))
    assert interval == (datetime(2024, 3, 4, 8, tzinfo=UTC), datetime(2024, 3, 11, 7, tzinfo=UTC))


@pytest.mark.parametrize("zone", ["Pacific/Auckland", "UTC", "Pacific/Honolulu"])
def test_the_week_is_the_intervals_in_any_zone_and_over_new_year(load_dag, command_of, zone):
    start = datetime(2024, 12, 30, 3, tzinfo=ZoneInfo(zone)).astimezone(UTC)
    assert (
        command_of(load_dag("weekly"), "report", {"data_interval_start": start}) == "report --weeks=2025-W01"
    )


def test_a_dated_run_waits_for_its_week_and_takes_in_late_files_before_it(load_dag, command_of):
    dag = load_dag("weekly", sections="[airflow]\nlook_back_weeks = 2")
    assert command_of(dag, "wait_for_data", WEEK_5) == "wait --once --weeks=2022-W05"
    assert command_of(dag, "match", WEEK_5) == "match --weeks=2022-W03..2022-W05"
    assert command_of(dag, "evaluate", WEEK_5) == "evaluate --weeks=2022-W05"


def test_forcing_drops_rows_only_from_weeks_that_a_person_named(load_dag, command_of):
    dag = load_dag("weekly", sections="[airflow]\nlook_back_weeks = 2")
    assert (
        command_of(dag, "ingest", WEEK_5, force=True)
        == "ingest --weeks=2022-W03..2022-W05 --force --keep-rows"
    )
    assert (
        command_of(dag, "ingest", WEEK_5, force=True, weeks="2022-W01") == "ingest --weeks=2022-W01 --force"
    )


def test_a_cleared_task_takes_in_mended_files(load_dag, command_of):
    dag, again = load_dag("weekly"), {"ti": SimpleNamespace(try_number=2)}
    commands = [command_of(dag, task_id, again, weeks="all") for task_id in ("ingest", "match", "evaluate")]
    assert commands == ["ingest", "run --until match", "evaluate"]


def test_a_run_with_no_dates_takes_the_week_before_it_was_asked_for(load_dag, command_of):
    context = {"dag_run": SimpleNamespace(run_after=datetime(2022, 2, 9, tzinfo=UTC))}
    assert command_of(load_dag("weekly"), "report", context) == "report --weeks=2022-W05"


def test_the_weeks_parameter_wins_and_waits_for_nothing(load_dag, command_of):
    dag = load_dag("weekly")
    assert (
        command_of(dag, "ingest", WEEK_5, weeks="2020-W01..2020-W03") == "ingest --weeks=2020-W01..2020-W03"
    )
    assert command_of(dag, "ingest", WEEK_5, weeks="all", force=True) == "ingest --force"
    assert command_of(dag, "wait_for_data", WEEK_5, weeks="all") == ""


def test_malformed_weeks_are_refused_when_the_run_is_asked_for(load_dag):
    dag = load_dag("weekly")
    from airflow.sdk.exceptions import ParamValidationError

    with pytest.raises(ParamValidationError):
        dag.params["weeks"] = "last week"


def test_each_model_is_trained_by_exactly_one_task(load_dag, command_of):
    dag = load_dag("weekly", top='models = ["bustr", "pcf"]')
    from airflow.sdk.exceptions import AirflowSkipException

    assert command_of(dag, "train", weeks="all") == "train --models=bustr"
    assert command_of(dag, "pcf", weeks="all") == "train --models=pcf"
    assert command_of(dag, "helix", weeks="all", models="helix") == "train --models=helix"
    for task_id, models in [("helix", None), ("train", "helix"), ("pcf", "helix")]:
        with pytest.raises(AirflowSkipException):
            command_of(dag, task_id, weeks="all", models=models)


def test_only_a_failure_that_needs_a_person_skips_the_retries(load_dag):
    load_dag("weekly")
    from airflow.sdk.exceptions import AirflowFailException

    from dags.wiring.operators import raise_if_failed
    from dags.wiring.process import CommandResult

    with pytest.raises(AirflowFailException, match="no latitude"):
        raise_if_failed(CommandResult(3, "no latitude"))
    with pytest.raises(RuntimeError):
        raise_if_failed(CommandResult(-9, "killed"))


def test_study_and_maintenance_pass_their_parameters_on(load_dag, command_of):
    assert command_of(load_dag("study"), "study", seeds=2, steps=50) == "study --seeds=2 --steps=50"
    assert command_of(load_dag("maintenance"), "maintain", dry_run=True) == "maintain --dry-run"


@pytest.mark.parametrize(("accelerator", "resource"), [("gpu", "nvidia.com/gpu"), ("tpu", "google.com/tpu")])
def test_a_training_pod_asks_for_its_accelerator(load_dag, accelerator, resource):
    pytest.importorskip("airflow.providers.cncf.kubernetes", reason="needs the kubernetes extra")
    from airflow.sdk.exceptions import AirflowFailException
    from kubernetes.client import V1ContainerState, V1ContainerStateTerminated, V1PodStatus

    template = dags_folder().parent / f"infra/kubernetes/train-{accelerator}.yaml"
    pod = f'[airflow.pod]\ntemplate = "{template}"\nnamespace = "buses"\ndevices = 4'
    task = load_dag("weekly", sections=f'[training]\naccelerator = "{accelerator}"\n{pod}').get_task("train")

    built = task.build_pod_request_obj(dry_run=True)
    (container,) = built.spec.containers
    assert container.command == ["bustr"]
    assert container.resources.limits == {resource: "4"}
    assert container.resources.requests["memory"] == "16Gi"
    assert [mount.mount_path for mount in container.volume_mounts] == ["/data"]

    ended = V1ContainerState(terminated=V1ContainerStateTerminated(exit_code=3, message="no GPU"))
    built.status = V1PodStatus(phase="Failed", container_statuses=[SimpleNamespace(name="base", state=ended)])
    task.client = None  # so that no cluster is ever asked
    task.is_istio_enabled = task.patch_already_checked = task.process_pod_deletion = lambda *_, **__: None
    with pytest.raises(AirflowFailException, match="no GPU"):
        task.cleanup(pod=built, remote_pod=built)


def fail_in_airflow(dag, task_id, reason):
    task = SimpleNamespace(task_id=task_id, start_date=datetime.now(UTC) - timedelta(minutes=1))
    (callback,) = dag.get_task(task_id).on_failure_callback
    callback(WEEK_5 | {"params": dag.params.dump(), "ti": task, "exception": RuntimeError(reason)})


def test_a_task_that_never_started_is_recorded_once_and_published(load_dag, tmp_path):
    dag, home = load_dag("weekly", top='models = ["bustr", "pcf"]'), Home(tmp_path / "home")
    for _ in range(2):
        fail_in_airflow(dag, "pcf", "Pod took too long to start")
    (found,) = read_attempts(home)
    assert (found.stage, found.models, found.weeks) == ("train", ("pcf",), "2022-W05")
    assert found.failure.code == "not-started"
    assert "Pod took too long to start" in (home.reports / "index.html").read_text()


def test_a_blocked_agency_lets_the_tasks_go_on_and_fails_the_run_at_its_end(load_dag):
    dag = load_dag("weekly", sections='[[agency]]\nid = "east"\ngtfs = "gtfs"\navl = "east"')
    from airflow.sdk.exceptions import AirflowFailException

    from dags.wiring.operators import build_run, have_others_gone_on
    from dags.wiring.process import CommandResult

    context = {"params": dag.params.dump(), "ti": SimpleNamespace(try_number=1, max_tries=2)}
    (last,) = dag.leaves
    last.execute(context)

    def goes_on(published, exit_code):
        since = datetime.now(UTC)
        with suppress(InputError), attempt(build_run(context), "ingest"):
            StageOutcome(published, {"east": InputError("east.csv is torn", "Fetch it.")}).raise_first()
        return have_others_gone_on(context, CommandResult(exit_code, ""), since)

    assert [goes_on([], 3), goes_on(["town"], 1), goes_on(["town"], 3)] == [False, False, True]
    with pytest.raises(AirflowFailException, match=r"Agency east was blocked at ingest: east\.csv is torn"):
        last.execute(context)
