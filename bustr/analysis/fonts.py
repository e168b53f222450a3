"""Installed fonts for the scripts that Matplotlib's own font lacks."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, findSystemFonts, fontManager, get_font
from matplotlib.text import Text

log = logging.getLogger(__name__)

_OWN_FAMILY = "DejaVu Sans"
_OTHER_STYLES = ("bold", "italic", "oblique", "light", "thin", "black", "condensed", "mono", "serif")


@contextmanager
def cover_scripts(figure: Figure) -> Iterator[None]:
    """Give the figure's texts fonts for all their letters, and name in one line any that no font has."""
    texts = figure.findobj(Text)
    letters = {ord(letter) for text in texts for letter in text.get_text() if letter.isprintable()}
    missing = letters - get_font(findfont(FontProperties(family=[_OWN_FAMILY]))).get_charmap().keys()
    families, missing = _find_families(missing)
    for text in texts:
        text.set_fontfamily([_OWN_FAMILY, *families])
    if missing:
        sample = " ".join(map(chr, sorted(missing)[:8]))
        log.warning("No installed font has letters such as %s. Install one, such as Noto Sans.", sample)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield


def _find_families(letters: set[int]) -> tuple[list[str], set[int]]:
    """Find fonts that have these letters, and the letters that none has. Plain faces are tried first.

    The files are searched afresh, since Matplotlib's cache lacks any font that was installed after it.
    """
    families = []
    paths = findSystemFonts() if letters else []
    for path in sorted(paths, key=lambda path: (sum(word in path.lower() for word in _OTHER_STYLES), path)):
        try:
            font = get_font(path)
            if font.scalable and (found := letters & font.get_charmap().keys()):
                fontManager.addfont(path)
                families.append(font.family_name)
                letters = letters - found
        except (RuntimeError, OSError, NotImplementedError):  # not a font that Matplotlib can read
            continue
        if not letters:
            break
    return families, letters
