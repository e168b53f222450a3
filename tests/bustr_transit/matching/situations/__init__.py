"""Things that real buses do, acted out with known truth and held against what the matcher makes of them.

    timetable      lines and trips in metres, written as GTFS and read back
    bus            a bus that follows a script, and the pings that it would send
    lines          the streets that most situations share
    timing_kinds   situations that test the times: bad pings, terminals, holds
    trip_kinds     situations that test the choice of trip, and empty running
    judge          what counts as right

`python -m tests.bustr_transit.matching.situations --help` scores any kinds and seeds.
"""
