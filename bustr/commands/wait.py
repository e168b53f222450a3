"""`bustr wait`."""

# sysexits' EX_TEMPFAIL
NOT_YET = 75
