"""`[evaluation]`: how models are judged and promoted."""

from schemas.config.base import Section


class Evaluation(Section):
    pass
