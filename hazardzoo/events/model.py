"""The part of a model that event histories share, in continuous or discrete time."""

from collections.abc import Iterable, Iterator
from functools import cached_property

from hazardzoo.additive.model import AdditiveModel
from hazardzoo.arrays import Floats
from hazardzoo.events.concerns import layout_concerns, sparse_concerns
from hazardzoo.events.frailty_concerns import frailty_concerns
from hazardzoo.events.observations import SubjectObservations
from hazardzoo.events.residuals import Residuals
from hazardzoo.events.score_tests import score_concerns
from hazardzoo.events.structure import EventStructure


class EventModel[F](AdditiveModel[F]):
    """A model with an equation for each transition."""

    structure: EventStructure
    observations: SubjectObservations

    @cached_property
    def _layout_concerns(self) -> list[str]:
        return list(layout_concerns(self.structure))

    def _time_concerns(self) -> Iterable[str]:
        """Give the family's concerns about how times were recorded."""
        raise NotImplementedError

    def _data_concerns(self) -> Iterable[str]:
        yield from self._layout_concerns
        yield from self._time_concerns()
        yield from sparse_concerns(self.structure, self.prior_table.given)
        yield from super()._data_concerns()

    def residual_concerns(self, point: Floats, residuals: Residuals, ratio: str) -> Iterator[str]:
        # A mistaken layout is the cause of any misfit, and has its own remedy.
        if not self._layout_concerns:
            yield from score_concerns(self.structure, point, residuals, ratio)
            yield from frailty_concerns(self.observations, point, residuals)
