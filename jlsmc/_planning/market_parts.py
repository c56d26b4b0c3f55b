"""The parts of a job's market that its trades take. Many trades share each, which is built once."""

import functools

from .._errors import JobError
from .._estimators.values import PremiumFlow
from .._job import Job
from .._market.curves import DiscountCurve, Ratio
from .._market.discounting import has_basis, todays_curve
from .._models.pricing import PricingModel
from .._models.substitutes import AnyModel, as_pricing
from .._models.world import Observables, World
from .._scenarios.submarket import Submarket, submarket, table_rows
from .._scenarios.world import with_discounting
from .._spec import replace
from .._trades.base import Trade
from .._trades.legs import Legs
from .observables import check_currency, observables_of, own_currency


class MarketParts:
    def __init__(self, job: Job, world: World) -> None:
        self.job = job
        self.world = world
        self._rows = table_rows(world)
        self._clock = job._clock
        self._has_basis = has_basis(job.market)
        self._observables: dict[tuple[object, ...], Observables] = {}
        self._pricing: dict[tuple[str, tuple[str, ...], str], PricingModel] = {}
        self._slotted = functools.cache(self._submarket)
        self._worlds = functools.cache(self._discounted)
        self._discounting = functools.cache(self._discounting_of)
        self.projections = functools.cache(self._projections)

    def observables(self, trade: Trade) -> Observables:
        discounting = self._discounting(trade.netting_set)
        if isinstance(trade, Legs):
            key: tuple[object, ...] = discounting, *(leg.currency for leg in trade.legs)
        else:
            key = discounting, trade._underlyings, own_currency(trade, self._clock), trade._continuous
        if key not in self._observables:
            self._observables[key] = replace(
                observables_of(trade, self.job, self.world), discounting=discounting
            )
        return self._observables[key]

    def world_of(self, observables: Observables) -> World:
        """With the curves that discount under a trade's collateral."""
        return self._worlds(observables.discounting)

    def submarket(self, observables: Observables, rename: bool = True) -> Submarket:
        return self._slotted(observables, rename)[0]

    def in_submarket(self, premium: PremiumFlow, observables: Observables, rename: bool) -> PremiumFlow:
        """With its currency's slot in place of its name."""
        market, slots = self._slotted(observables, rename)
        if slots.get(premium.currency) not in market.world.curves:
            known = ", ".join(name for name, slot in slots.items() if slot in market.world.curves)
            raise JobError(
                f"premium.currency: must be one that the trade depends on ({known}), not "
                f"{premium.currency}; book any other as a trade of the type legs"
            )
        return replace(premium, currency=slots[premium.currency])

    def projecting(self, index: str, currency: str) -> DiscountCurve:
        """Today's curve of an index, which may be its currency's own."""
        curves = self.projections(currency)
        return curves.get(index, curves.get(currency, self.world.curves[currency]))

    def basis(self, observables: Observables) -> DiscountCurve | None:
        """As `Observation._basis`."""
        currency = observables.currency
        own = self.projections(currency).get(currency)
        return own and Ratio(own, self.world_of(observables).curves[currency])

    def pricing(
        self, name: str, observables: Observables, callable_: bool, own: AnyModel | None
    ) -> PricingModel:
        """`own` takes the named model's place, for one trade."""
        pricing = as_pricing(self.job.pricing_models[name] if own is None else own)
        market = (name, observables.underlyings, observables.currency)
        if reason := pricing._refusal(self.world, observables, callable_):
            raise JobError(f"model: {name!r} does not suit this trade: {reason}")
        if own is not None or market not in self._pricing:
            try:
                self._pricing[market] = pricing._bound(self._clock, self.world, observables)
            except JobError as error:
                raise error._under(f"pricing_models.{name}") from None
        return self._pricing[market]

    def _discounting_of(self, netting_set: str) -> str | None:
        """The currency of a set's collateral, if that changes any curve."""
        currency = getattr(self.job.netting_sets.get(netting_set), "discounting", None)
        if currency is None or currency == self.world.currency:
            return None
        check_currency(f"netting_sets.{netting_set}.discounting", currency, self.world)
        return currency if self._has_basis else None

    def _discounted(self, currency: str | None) -> World:
        if currency is None:
            return self.world
        return with_discounting(self.world, self.job.market, self._clock, currency)

    def _submarket(self, observables: Observables, rename: bool) -> tuple[Submarket, dict[str, str]]:
        return submarket(self.world_of(observables), self._rows, observables, rename)

    def _projections(self, currency: str) -> dict[str, DiscountCurve]:
        """Today's curves of those of its indices that have their own; and its own, if another discounts."""
        market = self.job.market
        indices = market._index_curves
        found = {name: self.world.curves[name] for name in sorted(indices) if indices[name] == currency}
        if self._has_basis and currency in market.curves:
            found[currency] = todays_curve(self._clock, f"market.curves.{currency}", market.curves[currency])
        return found
