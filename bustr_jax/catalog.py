"""The table of travel-time models. A model is imported only when it is asked for."""

from importlib import import_module
from importlib.util import find_spec

from bustr_jax.models.travel_time.model import TravelTimeModel
from schemas.errors import ConfigError, SetupError

_CLASSES = {
    "car_time": "baselines.CarTime",
    "linear": "baselines.Linear",
    "historical": "baselines.Historical",
    "lightgbm": "boosted.BoostedTrees",
    "bustr": "bustr.BusTr",
    "bustr_plus": "bustr_plus.BusTrPlus",
    "deeptte": "deeptte.DeepTTE",
}

# The package that a model needs, which is also the name of the extra that installs it.
_EXTRAS = {"lightgbm": "lightgbm"}


def model_class(name: str) -> type[TravelTimeModel]:
    if name not in _CLASSES:
        raise ConfigError(f"There is no travel-time model {name!r}", f"Choose from {', '.join(_CLASSES)}.")
    if (extra := _EXTRAS.get(name)) and find_spec(extra) is None:
        raise SetupError(
            f"The model {name} needs the package {extra}, which is not installed",
            f"Run `pip install 'bustr[{extra}]'`, or leave the model out.",
        )
    module, attribute = _CLASSES[name].split(".")
    return getattr(import_module(f"bustr_jax.models.travel_time.{module}"), attribute)
