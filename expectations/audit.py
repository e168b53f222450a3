"""Apply a table's suite with Great Expectations, to a pandas or a Spark frame."""

from functools import cache
from typing import Any

import great_expectations as gx
import pandas as pd
from great_expectations.data_context.types.base import ProgressBarsConfig

from expectations.data_docs import keep_verdict
from expectations.refusals import SAMPLE_ROWS, build_refusal
from expectations.suites import list_expectations
from schemas.run import Home
from schemas.table import Table


def apply_suite(table: Table, frame: Any, stage: str, home: Home | None) -> list[str]:
    """Return the statements that the frame passed, or raise `GateError` with sample rows if one fails.

    `frame` holds rows of `table.flat`. With `home`, the verdict is kept there for the Data Docs.
    """
    batch = _get_batch_definition(isinstance(frame, pd.DataFrame)).get_batch({"dataframe": frame})
    expectations = {expectation.description: expectation for expectation in list_expectations(table)}
    # Asking for no more than a verdict lets Great Expectations fold most of a suite into one pass.
    suite = gx.ExpectationSuite(table.name, list(expectations.values()))
    verdict = batch.validate(suite, result_format="BOOLEAN_ONLY")
    if home:
        keep_verdict(home, stage, table.name, verdict)
    for result in verdict.results:
        if not result.success:
            raise _explain_failure(table, batch, expectations[result.expectation_config.description])
    return list(expectations)


@cache
def _get_context() -> Any:
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    return context


@cache
def _get_batch_definition(is_pandas: bool) -> Any:
    sources = _get_context().data_sources
    source = sources.add_pandas("pandas") if is_pandas else sources.add_spark("spark", persist=False)
    return source.add_dataframe_asset("rows").add_batch_definition_whole_dataframe("all")


def _explain_failure(table: Table, batch: Any, expectation: Any) -> Exception:
    """Run a failed expectation again for its offending rows, and build the error that shows them."""
    outcome = batch.validate(
        expectation, result_format={"result_format": "BASIC", "include_unexpected_rows": True}
    )
    found = outcome.result
    if "unexpected_count" not in found:  # the check itself broke, which is no verdict on the rows
        return RuntimeError(
            f"{table.name}: could not check that {expectation.description}: {outcome.exception_info}"
        )
    rows = found["unexpected_rows"]
    samples = rows.head(SAMPLE_ROWS).to_dict("records") if hasattr(rows, "to_dict") else rows[:SAMPLE_ROWS]
    return build_refusal(
        table, expectation.description, found["unexpected_count"], found["element_count"], samples
    )
