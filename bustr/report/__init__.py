"""The HTML page and the plain-text summary of a run, made from stored results alone."""
