"""What agencies call the columns of a table of stop times, as whole names and as the words in a header."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from bustr_transit.feeds.batch import SourceBatch
from bustr_transit.feeds.vocabulary import split_words, translate

# Names that are taken at their word. The best comes first.
ALIASES = {
    "service_date": ("service_date", "operating_date", "operating_day", "date", "start_date"),
    "trip_id_performed": ("trip_id_performed", "trip_id", "trip"),
    "trip_stop_sequence": ("trip_stop_sequence", "stop_sequence", "scheduled_stop_sequence", "stop_seq"),
    "stop_id": ("stop_id", "stop"),
    "vehicle_id": ("vehicle_id", "vehicle", "bus_id"),
    "route_id": ("route_id", "route"),
    "trip_id_scheduled": ("trip_id_scheduled", "gtfs_trip_id"),
    "trip_start": ("trip_start_time", "start_time", "trip_update_trip_start_time"),
}
TIME_ALIASES = {
    "actual_arrival_time": ("actual_arrival_time", "actual_arrival", "arrival_time", "door_open"),
    "actual_departure_time": ("actual_departure_time", "actual_departure", "departure_time", "door_close"),
}

# The patterns below are searched for in a header's words, in English and with a space around each.
_ID = " ?(id|ref|code|key|tag|no|nr|num|number|identifier)"
# A stop other than the one visited.
_OTHER_STOP = "(?!.* (next|prev|previous|last|first|from|to|origin|destination|parent|start|end) )"
_STOP = "(stop|stp|stop ?point|time ?point|station|quay|location)"
_TRIP = "(trip|journey|course)"
# For each field, in order of preference.
FIELD_WORDS = {
    "service_date": (
        " (service|operating|operation|operational|opd|start|transit|trip|survey) ?(date|day) $",
        " (betriebstag|data ?frame ?ref) $",
        " (date|day) $",
    ),
    "trip_id_performed": (f"{_TRIP} ?id $", f"{_TRIP}{_ID} $", f" {_TRIP}( bezeichner)? $"),
    "trip_stop_sequence": (
        f"{_STOP} ?(seq|sequence|order|index|idx)({_ID})? $",
        f"^ (seq|sequence|order)({_ID})? $",
    ),
    "stop_id": (
        f"^{_OTHER_STOP}.*(stop|stp) ?(id|code) $",
        f"^{_OTHER_STOP}.* {_STOP}{_ID} $",
        f"^ (bus )?{_STOP} $",
    ),
    "vehicle_id": (f" (vehicle|veh|bus){_ID} $", "^ (veh|bus|vid) $", " vehicle label $"),
    "route_id": (f" (route|line){_ID} $", "^ (line|rt) $", " (route|line) (short )?name $"),
    "direction": (f" (direction|dir)({_ID})? $",),
}

SIDE_WORDS = {
    "actual_arrival_time": "arriv| (act|sch|sched)?arr(time|tm)? | (ata|eta|sta|an) |open| enter",
    "actual_departure_time": "depart| (act|sch|sched)?(dep|dpt)(time|tm)? | (atd|etd|std|ab) |clos"
    "| (leave|left|exit) ",
}
PLANNED = (
    "schedul|timetable|plan[inoe]|theor|teoric|progra| (sch|sched|schd)(arr|dep)?(time)? "
    "| (plan|aimed|soll|gtfs|static|nominal|target|due|sta|std) "
)
FORECAST = "predict|expect|estimat|forecast|prognos|previs|prevu| (pred|prd|prdtm|est|eta|etd) "
OBSERVED = (
    "actual|observ|timereal|measured|recorded (arr|dep)| act(arr|dep)?(time)? "
    "| (obs|real|reale|realizad[ao]|reel|reelle|realtime|rt|avl|true|ist|ata|atd) "
)
DOOR = "open|clos"
TIME = "time| (ts|tm|at|epoch|clock) "
# When a row was written, which for a forecast is when it was made. The first kind can be nothing else.
SURE_STAMP = (
    " (header|feed|snapshot|poll|polled|message|response|request) (time ?stamp|time|ts|at) "
    "| (forecast|prediction|predicted) (made|generated|issued|at) "
)
STAMP = (
    "^ (trip update |vehicle )?(time ?stamp|ts|tmstmp|time|date time)( utc)? $"
    "| (fetch|download|retriev|collect|captur|scrap|creat|updat|record|receiv|quer|insert|ingest|generat|log)"
    "| (forecast|prediction|current) time"
)
OF_SERVICE_DAY = "service|operat|start|betrieb|trip|transit"  # as opposed to a date of the calendar
DELAY = " (delay|lateness) "
# Columns that have a word for a time in their header, but not the time of the visit.
NOT_A_VISIT_TIME = (
    "delay|deviation|dwell|duration|uncertain|headway|load|status|count|travel|running|adherence"
    "| (start|end|origin|destination|next|prev|previous|first|last) "
    "| (diff|late|lateness|id|zone|point|type|flag) | (date|day) $"
)

# The values of a column that says which event a row is. MBTA's PRA and PRD are forecasts.
EVENT_WORDS = {
    "actual_arrival_time": r"^(a|ars|pra|in|enter\w*|entry|(bus|stop)?arr\w*|(doors?)?open\w*)$",
    "actual_departure_time": r"^(d|pde|prd|out|exit\w*|leave|left|(bus|stop)?dep\w*|(doors?)?clos\w*)$",
}
# The values of a column that says whether a row is the timetable's or was observed.
PLANNED_ROW = r"^(sched\w*|plan|planned|timetabled?|aimed|soll|theoretical)$"
OBSERVED_ROW = r"^(actual|observed|measured|real|realtime|ist)$"
FORECAST_EVENTS = ("pra", "prd")


def simplify_events(text: pa.Array) -> pa.Array:
    """Spell the values of a column of events as `EVENT_WORDS` has them: `Door_Open` as `dooropen`.

    Like headers, they are put into English.
    """
    distinct = pc.unique(text).drop_null()
    # Translating drops a lone D, as an article.
    words = ["".join(translate(value) or split_words(value)) for value in distinct.to_pylist()]
    return pa.array(words, pa.string()).take(pc.index_in(text, distinct))


def has_words(batch: SourceBatch, column: str, pattern: str) -> bool:
    """Tell whether a column's header has one of this module's patterns."""
    words = translate(batch.titles.get(column, column))
    # Other languages say `id of the stop` and `time of arrival`.
    orders = (words, words[::-1]) if len(words) == 2 else (words,)
    return any(re.search(pattern, f" {' '.join(order)} ") for order in orders)
