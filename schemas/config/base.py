"""What all sections of the config share."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo


class Section(BaseModel):
    """A section of the config, which is frozen and refuses unknown keys.

    The docstring under a field is its entry in docs/configuration.md.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, allow_inf_nan=False)


def _resolve(location: str, info: ValidationInfo) -> str:
    if "://" in location:
        return location.rstrip("/")
    folder = (info.context or {}).get("folder", Path.cwd())
    return str((folder / Path(location).expanduser()).resolve())


# A file or folder, relative to the config, or an s3:// address.
Location = Annotated[str, AfterValidator(_resolve)]
