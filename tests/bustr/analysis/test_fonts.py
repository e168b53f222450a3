import warnings
from pathlib import Path

import matplotlib as mpl

from bustr.analysis import fonts
from bustr.analysis.canvas import open_canvas

# DejaVu Sans lacks this letter, and the STIX font that comes with Matplotlib has it.
SCRIPT_A = "\N{MATHEMATICAL SCRIPT CAPITAL A}"
STIX = str(Path(mpl.get_data_path(), "fonts", "ttf", "STIXGeneralItalic.ttf"))


def draw(title, folder):
    with warnings.catch_warnings(action="error"), open_canvas(folder / "plot.png", title, (2, 1)) as figure:
        pass
    return figure.texts[0].get_fontfamily()


def test_a_letter_is_drawn_with_an_installed_font_that_has_it(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(fonts, "findSystemFonts", lambda: [STIX])
    assert draw(f"Stop {SCRIPT_A}", tmp_path) == ["DejaVu Sans", "STIXGeneral"]
    assert caplog.messages == []


def test_letters_that_no_font_has_are_named_in_one_line(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(fonts, "findSystemFonts", lambda: [STIX])
    draw("中山路", tmp_path)
    assert caplog.messages == [
        "No installed font has letters such as 中 山 路. Install one, such as Noto Sans."
    ]
