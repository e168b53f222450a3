"""Section 5.2: the daytime error of the route's links, summed. Only links that a bus drove are in a sum."""

from collections.abc import Iterator

import numpy as np
from flax import nnx

from bustr_jax.models.per_pattern.convlstm.model import ConvLstm
from bustr_jax.models.per_pattern.convlstm.network import EncoderDecoder
from bustr_jax.models.per_pattern.day_parts import DAYTIME_H, mark_peaks
from bustr_jax.models.per_pattern.peers import EvaluationContext
from bustr_jax.models.per_pattern.profile import fit_profile
from bustr_jax.models.per_pattern.scores import Outcome

# With this share of the links, a sum is nearly the whole route's time, as it is in the paper.
_MOST_LINKS = 0.75


def examine(model: ConvLstm, peers: EvaluationContext) -> Iterator[Outcome]:
    data, settings = model.data, model.settings
    times = model.read(data.split.test, days_before=1)
    steps = model.observed_steps(times, data.split.test)
    # Times that are reported to the second can come to nothing, which has no percentage.
    takes_time = np.nansum(model.observed_s(times, steps), axis=1) > 0
    steps = steps[data.clock(steps * settings.step_s).within(DAYTIME_H) & takes_time]
    if not len(steps):
        return
    actual_s = model.observed_s(times, steps)
    is_observed = np.isfinite(actual_s)

    plain = EncoderDecoder(settings, nnx.Rngs(data.seed), dense_links=data.pattern.links)
    model.teach(plain, "lstm")
    origins, origin_of = np.unique(steps - np.arange(settings.steps_out)[:, None], return_inverse=True)
    forecasts_s = {
        "convlstm": model.forecast_s(times, origins),
        "lstm": model.forecast_s(times, origins, plain),
    }
    past = model.read(data.split.train)
    untrimmed = fit_profile(past.place, data.clock(past.known_s), past.duration_s, data.pattern.links)
    usual_s = {
        "historical": model.usual_s(steps, untrimmed),
        "historical_trimmed": model.usual_s(steps, model.trend_s),
    }

    parts = mark_peaks(data.clock(steps * settings.step_s)) | {
        "most_links": is_observed.mean(axis=1) >= _MOST_LINKS
    }
    for ahead in range(settings.steps_out):
        links_s = {name: found[origin_of[ahead], ahead] for name, found in forecasts_s.items()} | usual_s
        horizon = f"{(ahead + 1) * settings.step_s / 60:02.0f} min"
        slices = {f"horizon={horizon}": np.ones(len(steps), bool)}
        yield Outcome(
            "link_time",
            np.nansum(actual_s, axis=1),
            {name: found.sum(axis=1, where=is_observed) for name, found in links_s.items()},
            slices | {f"{name}_horizon={horizon}": rows for name, rows in parts.items()},
        )
