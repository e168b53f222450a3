"""Great Expectations' Data Docs: a page for the latest verdict on each table, failed ones included."""

import json
import shutil
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import great_expectations as gx
from great_expectations.core import ExpectationSuiteValidationResultSchema, RunIdentifier
from great_expectations.data_context.types.resource_identifiers import (
    ExpectationSuiteIdentifier,
    ValidationResultIdentifier,
)

from schemas.run import Home, Run
from schemas.storage import write_atomically


def keep_verdict(home: Home, stage: str, table_name: str, verdict: Any) -> None:
    """Store a suite's result in the home. Rendering is slow, so that is left to `build_data_docs`."""
    document = verdict.to_json_dict()
    document["meta"]["run_id"] = RunIdentifier(stage, datetime.now(UTC)).to_json_dict()
    document["meta"]["active_batch_definition"] |= {"data_asset_name": table_name, "batch_identifiers": {}}
    write_atomically(_locate_verdicts(home) / f"{stage}-{table_name}.json", json.dumps(document))


def build_data_docs(run: Run) -> None:
    """Render the stored results as the home's Data Docs, replacing the pages that are there."""
    home, context = run.home, gx.get_context(mode="ephemeral")
    for path in sorted(_locate_verdicts(home).glob("*.json")):
        verdict = ExpectationSuiteValidationResultSchema().load(json.loads(path.read_text()))
        name = ExpectationSuiteIdentifier(verdict.suite_name)
        key = ValidationResultIdentifier(name, RunIdentifier(**verdict.meta["run_id"]), "latest")
        context.validation_results_store.set(key, verdict)
    with tempfile.TemporaryDirectory(dir=home.root) as scratch:
        site = Path(scratch, "site")
        context.add_data_docs_site(
            "bustr",
            {
                "class_name": "SiteBuilder",
                "show_how_to_buttons": False,
                "store_backend": {"class_name": "TupleFilesystemStoreBackend", "base_directory": str(site)},
            },
        )
        context.build_data_docs(["bustr"])
        shutil.rmtree(home.data_docs, ignore_errors=True)
        site.rename(home.data_docs)


def _locate_verdicts(home: Home) -> Path:
    return home.logs / "verdicts"
