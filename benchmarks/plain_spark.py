"""The pipeline's baseline: Spark merely reads an agency's CSV files and writes one Delta table."""

import sys
from pathlib import Path

from benchmarks.small_city import build_run
from jobs.spark.session import get_spark, stop_spark

if __name__ == "__main__":
    run = build_run(Path(sys.argv[1]), Path(sys.argv[2]))
    agency = run.config.agency[0]
    rows = get_spark(run).read.csv(
        str(agency.avl or agency.stop_visits), header=True, recursiveFileLookup=True
    )
    rows.toDF(*(f"c{n}" for n in range(len(rows.columns)))).write.format("delta").save(
        str(run.home.tables / "plain")
    )
    stop_spark()
