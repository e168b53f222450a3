"""`[matching]`: how pings are placed on patterns."""

from schemas.config.base import Section


class Matching(Section):
    pass
