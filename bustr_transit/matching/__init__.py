"""Places vehicles on patterns, and derives their stop visits and segment traversals.

`matcher.Matcher` is the way in. A ping goes through these modules in order:

    reported_ids        its route and trip ids say which paths it may be on
    weights             the pings around it say how far it is to be trusted
    grid, viterbi       its candidate places are found, and one is chosen
    detours             if none is, it was a detour or a stray; `placer` runs these five
    trajectories        placed pings are grouped into trajectories, with their `layovers` and gaps marked
    departures          the timetable tells a layover past the first stop from a queue
    trajectory_filters  trajectories that are not a bus in service are rejected
    curves              each trajectory becomes a curve of distance against time
    passing_times       stop visits and traversals are read off the curve
    schedule            each trajectory is given a trip and a service date
    tables              the results become rows

Reported stop visits go through `alignment` instead, and join at `curves`.

Feeds, paths and trips go by their numbers in a `PathIndex`. A trace is one vehicle's pings between two long
silences, and a hop is the move from one ping to the next.
"""
