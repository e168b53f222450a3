"""Progress goes to the terminal; details and traces go to a file."""

import logging
from pathlib import Path

_PACKAGES = ("bustr", "jobs", "bustr_jax", "expectations", "bustr_transit", "schemas")


def log_to_terminal() -> None:
    """Print the project's own progress messages on standard error."""
    logging.getLogger().addHandler(logging.NullHandler())  # or JAX's logger adds one that prints everything
    terminal = logging.StreamHandler()
    terminal.setLevel(logging.INFO)
    terminal.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.setLevel(logging.DEBUG)
        logger.handlers = [terminal]


def log_to_file(path: Path) -> None:
    """Append all messages to a file, with libraries' warnings, which would otherwise reach the terminal."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = logging.FileHandler(path)
    file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.getLogger().addHandler(file)
    logging.captureWarnings(True)
