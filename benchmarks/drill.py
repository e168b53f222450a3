"""A seeded fault drill: `python -m benchmarks.drill [--kills N] [--seed N]`.

One day's file of a simulated city is corrected, and each stage then meets faults while it takes that in.
After each, every week of every table must be the old one or the new one, and a rerun must give the new.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import pandas as pd

from benchmarks.small_city import State, build_command, build_run, digest_tables, simulate_small_city
from bustr.pipeline import STAGES, Stage
from bustr_jax.registry import load_promoted
from jobs.spark.session import stop_spark
from schemas.run import Home, Run
from schemas.tables import all_tables
from schemas.tables.audit import BUILDS

Fault = Callable[[Stage, Run], str]  # says what happened


@dataclass(frozen=True)
class CleanPass:
    """What a stage did with no fault: the tables before and after it, and a copy of the home before."""

    stage: Stage
    start: Home
    before: State
    after: State
    files_written: int


def drill(scratch: Path, kills: int, seed: int) -> Iterator[tuple[str, str, list[str]]]:
    """Try faults on every stage. Yields the stage's name, what happened, and what was wrong afterwards."""
    run, draw = build_run(simulate_small_city(scratch / "city"), scratch / "home"), random.Random(seed)
    for stage in STAGES:
        _rerun(stage, run)
    corrected = sorted((scratch / "city" / "avl").iterdir())[-4]
    pd.read_csv(corrected, dtype=str).head(3000).to_csv(corrected, index=False)

    for stage in STAGES:
        clean = _record_clean_pass(stage, run, scratch)
        # One moment from each equal part of the stage's writing, where the danger is.
        moments = [max(1, int((part + draw.random()) / kills * clean.files_written)) for part in range(kills)]
        faults: list[Fault] = [partial(_kill, after_files=files) for files in moments]
        if stage.name in ("ingest", "evaluate"):
            faults.append(_run_twice)
        if stage.name in ("ingest", "match", "train"):
            faults.append(
                partial(_fill_disk, after_files=max(1, int(draw.random() * clean.files_written / 2)))
            )
        for fault in faults:
            yield stage.name, *_try_fault(fault, clean, replace(run, home=Home(scratch / "victim")))
    stop_spark()


def _record_clean_pass(stage: Stage, run: Run, scratch: Path) -> CleanPass:
    start = Home(shutil.copytree(run.home.root, scratch / f"before-{stage.name}"))
    before, started = _digest_lake(run), time.time()
    _rerun(stage, run)
    return CleanPass(stage, start, before, _digest_lake(run), _count_files_since(run.home, started))


def _try_fault(fault: Fault, clean: CleanPass, run: Run) -> tuple[str, list[str]]:
    shutil.rmtree(run.home.root, ignore_errors=True)
    shutil.copytree(clean.start.root, run.home.root)
    happened = fault(clean.stage, run)
    seen = _digest_lake(run)
    wrong = [
        f"{key} is neither old nor new"
        for key in seen.keys() | clean.before.keys()
        if key[0] != BUILDS.name and seen.get(key) not in (clean.before.get(key), clean.after.get(key))
    ]
    load_promoted(run.home)
    _rerun(clean.stage, run)
    seen = _digest_lake(run)
    wrong += [
        f"{key} differs after a rerun" for key in seen | clean.after if seen.get(key) != clean.after.get(key)
    ]
    return happened, wrong


def _rerun(stage: Stage, run: Run) -> None:
    """Run a stage in this process, whose Spark has already started."""
    for step in stage.steps:
        resolve_name(step)(run)


def _digest_lake(run: Run) -> State:
    return digest_tables(run.lake, all_tables().values())


def _count_files_since(home: Home, moment: float) -> int:
    found = 0
    for top in (home.tables, home.models, home.runs, home.reports, home.data_docs):
        for folder, _, names in os.walk(top):
            for name in names:
                try:
                    found += Path(folder, name).stat().st_mtime >= moment
                except FileNotFoundError:  # it was moved meanwhile
                    continue
    return found


def _start(stage: Stage, run: Run) -> subprocess.Popen[str]:
    return subprocess.Popen(
        build_command(stage.name, run),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def _start_and_watch(stage: Stage, run: Run, files: int) -> subprocess.Popen[str]:
    started, process = time.time(), _start(stage, run)
    while process.poll() is None and _count_files_since(run.home, started) < files:
        time.sleep(0.03)
    return process


def _kill(stage: Stage, run: Run, after_files: int) -> str:
    process = _start_and_watch(stage, run, after_files)
    if process.poll() is not None:
        return "finished before the kill"
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    return f"SIGKILL after {after_files} files"


def _run_twice(stage: Stage, run: Run) -> str:
    processes = [_start(stage, run), _start(stage, run)]
    waited = sum("Waiting for another run" in process.communicate()[1] for process in processes)
    return f"two runs at once; {waited} waited; exit codes {[process.returncode for process in processes]}"


def _fill_disk(stage: Stage, run: Run, after_files: int) -> str:
    """Fill the disk mid-stage. The home is moved to a small file system, which only root may mount."""
    home, kept = run.home.root, run.home.root.with_name("kept")
    home.rename(kept)
    home.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=256m", "tmpfs", home], check=False).returncode:
        kept.replace(home)
        return "not tried: no file system could be mounted"
    try:
        shutil.copytree(kept, home, dirs_exist_ok=True)
        process = _start_and_watch(stage, run, after_files)
        with (home / "ballast").open("wb", buffering=0) as ballast:
            ballast.write(bytes(shutil.disk_usage(home).free))
        said = process.communicate()[1].strip().splitlines()[-1]
        (home / "ballast").unlink()
        shutil.rmtree(kept)
        shutil.copytree(home, kept)
    finally:
        subprocess.run(["umount", "--lazy", home], check=True)
    kept.replace(home)
    return f"disk full after {after_files} files; {said}"


def main() -> None:
    """Print each fault's result, and exit with an error if any did harm."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=3, help="per stage")
    parser.add_argument("--seed", type=int, default=0)
    options, failed = parser.parse_args(), 0
    with tempfile.TemporaryDirectory() as scratch:
        for stage, happened, wrong in drill(Path(scratch), options.kills, options.seed):
            print(f"{stage:9} {happened}: {'; '.join(wrong) or 'sound'}", flush=True)
            failed += bool(wrong)
    raise SystemExit(f"{failed} faults did harm" if failed else 0)


if __name__ == "__main__":
    main()
