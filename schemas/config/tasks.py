"""`[tasks]`: the models that predict link times, journeys, delays and arrivals. Sizes are their papers'."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from schemas.config.base import Section

WeatherFeature = Literal["temperature", "visibility", "condition"]
Dropout = Annotated[float, Field(ge=0, lt=1)]


class Fitting(Section):
    epochs: float = Field(50.0, gt=0)
    """The most passes over the training examples."""
    max_steps: int = Field(3000, ge=1)
    """The most steps that `epochs` may come to."""
    batch_size: int = Field(32, ge=1)
    """Examples per step."""
    learning_rate: float = Field(0.001, gt=0)
    """The optimiser's learning rate."""
    patience: int = Field(3, ge=0)
    """Stop after this many of the ten validations without a new best. 0 never stops early."""


class ConvLstmSettings(Fitting):
    max_steps: int = Field(150, ge=1)
    """The most steps that `epochs` may come to. A step's cost grows with the pattern's links."""
    batch_size: int = Field(8, ge=1)
    """Windows per step; each is predicted from eight moments."""
    step_s: int = Field(900, ge=60, le=3600)
    """Length of a time step."""
    steps_in: int = Field(32, ge=1)
    """Time steps that the encoder reads."""
    steps_out: int = Field(3, ge=1)
    """Time steps that the decoder predicts."""
    filters: int = Field(64, ge=1)
    """Outputs of each layer."""
    kernels: tuple[PositiveInt, PositiveInt] = (10, 5)
    """Links that a filter spans, in the two layers of the encoder and of the decoder."""
    dropouts: tuple[Dropout, Dropout, Dropout] = (0.2, 0.1, 0.1)
    """Dropout between the four layers."""


class PcfSettings(Fitting):
    max_steps: int = Field(1500, ge=1)
    """The most steps that `epochs` may come to."""
    batch_size: int = Field(64, ge=1)
    """Rides per step."""
    hidden_sizes: tuple[PositiveInt, PositiveInt] = (128, 64)
    """Cells in the two LSTM layers."""
    dropout: Dropout = 0.5
    """Dropout after each."""
    steps_in: int = Field(4, ge=1)
    """Half hours of riding times that the LSTM reads."""
    transfer_within_m: float = Field(150.0, ge=0)
    """Riders change routes between stops this close: across a junction."""
    journeys: int = Field(8, ge=1)
    """Journeys to test on; half have transfers, where the routes meet."""
    riders_per_day: int = Field(500, ge=1)
    """Riders replayed on each journey and day."""


class DelayLstmSettings(Fitting):
    cells: int = Field(100, ge=1)
    """Cells in the LSTM."""
    stops_in: int = Field(3, ge=2)
    """The bus's latest stop visits that the models read."""
    stops_ahead: int = Field(4, ge=1)
    """Delays are predicted for each of this many stops ahead."""
    ablations: tuple[WeatherFeature | Literal["weather"], ...] = (
        "weather",
        "temperature",
        "visibility",
        "condition",
    )
    """For each, another LSTM is trained without it. `weather` is all three."""


class HelixSettings(Section):
    segment_length_m: float = Field(400.0, ge=50)
    """A pattern is cut into equal segments of about this length."""
    periods_s: tuple[PositiveFloat, ...] = Field((86_400, 604_800), min_length=1)
    """Times that one turn of the helix takes."""
    widths: tuple[PositiveFloat, ...] = Field((0.02, 0.04, 0.08, 0.15, 0.3, 0.5, 1, 2, 4), min_length=1)
    """Widths of the kernel, in radii of the helix."""
    pitches: tuple[PositiveFloat, ...] = Field((0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10), min_length=1)
    """Rises of the helix per turn: the steeper, the sooner earlier turns are forgotten."""
    history_days: int = Field(56, ge=1)
    """Older samples are left out."""
    max_horizon_s: float = Field(3600.0, gt=0)
    """Arrivals are scored up to this far ahead."""


class Tasks(Section):
    routes: tuple[str, ...] = ()
    """The routes to model, by name or id. By default, those with the most runs on the training days."""
    max_patterns: int = Field(4, ge=1)
    """The most patterns to model, busiest first. Each gets networks of its own."""
    min_runs: int = Field(20, ge=2)
    """A pattern with fewer runs on the training days is skipped."""
    convlstm: ConvLstmSettings = ConvLstmSettings()
    pcf: PcfSettings = PcfSettings()
    delay_lstm: DelayLstmSettings = DelayLstmSettings()
    helix: HelixSettings = HelixSettings()
