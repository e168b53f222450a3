from pathlib import Path

import pytest

from schemas.reference import render_pages


@pytest.mark.parametrize("name", ["tables.md", "configuration.md"])
def test_the_generated_page_is_current(name):
    assert (Path(__file__).parents[2] / "docs" / name).read_text() == render_pages()[name], (
        "run `make reference`"
    )
