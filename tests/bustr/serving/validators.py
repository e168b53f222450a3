"""The errors that MobilityData's rules find, through their Python ports."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from gtfs_rt_validator.api import Mode, Request, resolve, validate


def find_gtfs_errors(feed):
    command = [Path(sys.executable).with_name("gtfs-validator"), "-i", feed, "--stdout", "-d", "2024-03-07"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return {notice["code"] for notice in report["notices"] if notice["severity"] == "ERROR"}


def find_realtime_errors(message, gtfs_folder, scratch):
    (scratch / "feed.pb").write_bytes(message.SerializeToString())
    archive = Path(shutil.make_archive(str(scratch / "gtfs"), "zip", gtfs_folder))
    return validate(
        Request(mode=Mode.MODERN, gtfs=archive, inputs=resolve(str(scratch / "feed.pb")))
    ).error_ids()
