"""`[spark]` and `[storage]`: where the work runs and the tables live. Neither changes a result."""

from pydantic import Field

from schemas.config.base import Location, Section


class Spark(Section):
    """The `[spark]` section."""

    master: str = "local[*]"
    """The Spark master to run on, such as "local[4]" or "spark://host:7077"."""
    driver_memory: str = "3g"
    """The driver's heap. In local mode, all of Spark's JVM work shares it."""
    jars: Location | None = None
    """A folder that holds Delta's JARs, for a machine that cannot fetch them."""
    conf: dict[str, str | int | bool] = Field(default_factory=dict)
    """Further Spark settings, such as `conf."spark.executor.memory" = "8g"`."""


class Storage(Section):
    """The `[storage]` section."""

    tables: Location | None = None
    """Where the tables live, such as "s3://bucket/lake". By default HOME/tables."""
    endpoint: str | None = None
    """Address of an S3-compatible server. Keys come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."""
    region: str = "us-east-1"
    """The bucket's region."""
