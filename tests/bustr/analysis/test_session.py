import signal
import subprocess
import sys
import time

import pytest

import bustr


def test_a_notebook_gets_a_data_frame_and_its_text_stays_text(database, tmp_path):
    query = "SELECT stop_id FROM stop_names WHERE stop_name IN ($name, $sql)"
    found = bustr.sql(query, tmp_path, parameters={"name": "B St", "sql": "') OR true --"})
    assert found["stop_id"].tolist() == ["b"]


def test_a_notebook_gets_sums_as_numbers_that_pandas_can_compute_with(database, tmp_path):
    found = bustr.sql(
        "SELECT sum(range) AS whole, 0.3 AS part, 1e30::HUGEINT AS huge FROM range(4)", tmp_path
    )
    assert found.dtypes.tolist() == ["int64", "float64", "float64"]
    assert found.to_dict("records") == [{"whole": 6, "part": 0.3, "huge": 1e30}]


@pytest.mark.slow
def test_ctrl_c_stops_a_query_silently(database, tmp_path):
    started = tmp_path / "started.csv"
    endless = f"COPY (FROM stops) TO '{started}'; SELECT sum(range) FROM stops, range(1e15::BIGINT)"
    command = [
        sys.executable,
        "-m",
        "bustr",
        "sql",
        endless,
        "--home",
        tmp_path,
        "-o",
        tmp_path / "out" / "a.csv",
    ]

    def hear_ctrl_c():  # a job in the background is started with it ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=hear_ctrl_c) as query:
        try:
            while not started.exists() and query.poll() is None:
                time.sleep(0.05)
            query.send_signal(signal.SIGINT)
            assert (query.wait(60), query.stderr.read()) == (130, b"")
        finally:
            query.kill()
    assert list(tmp_path.glob("out/*")) == []
