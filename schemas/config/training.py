"""`[training]`: how the travel-time models are fitted."""

from schemas.config.base import Section


class Training(Section):
    pass
