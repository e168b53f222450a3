import re
from pathlib import Path

from bustr.operations.attempts import PASSING_CODES

ROOT = Path(__file__).resolve().parents[3]


def test_the_runbook_has_an_entry_for_each_failure_and_no_other():
    packages = [
        folder for folder in ROOT.iterdir() if (folder / "__init__.py").exists() and folder.name != "tests"
    ]
    sources = "\n".join(path.read_text() for package in packages for path in package.rglob("*.py"))
    declared = re.findall(r'^    code = "([\w-]+)"', sources, re.MULTILINE)
    entries = re.findall(r"^### (.+)", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert sorted(entries) == sorted({*declared, *PASSING_CODES})
