"""`[network]`: how streets are cut into segments."""

from schemas.config.base import Section


class NetworkRules(Section):
    pass
