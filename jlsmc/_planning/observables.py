"""Which part of the market a trade looks at."""

from collections.abc import Iterable

from .._errors import JobError, suggest
from .._job import Job
from .._models.world import Observables, World
from .._time import Clock
from .._trades.base import Trade
from .._trades.legs import Legs
from .._trades.rates import RateTrade


def check_currency(key: str, currency: str, world: World) -> None:
    if currency not in world.curves:
        raise JobError(f"{key}: {currency!r} has no curve; {suggest(currency, world.curves)}")
    if world.chain(currency, world.currency) is None:
        raise JobError(
            f"{key}: market.fx has no pair, such as {currency}{world.currency}, that converts {currency} "
            f"into {world.currency}"
        )


def of_currencies(currencies: Iterable[str], world: World) -> Observables:
    """For legs. Those in other currencies than the first are converted by a pair each."""
    own, *others = sorted(set(currencies), key=lambda name: (name == world.currency, name))
    return Observables(tuple(other + own for other in others), own)


def own_currency(trade: Trade, clock: Clock) -> str | None:
    return trade._currency(clock) if isinstance(trade, RateTrade) else getattr(trade, "currency", None)


def observables_of(trade: Trade, job: Job, world: World) -> Observables:
    if isinstance(trade, Legs):
        for k, own in enumerate(trade.legs):
            check_currency(f"legs.{k}.currency", own.currency, world)
        return of_currencies((own.currency for own in trade.legs), world)
    names = trade._underlyings
    baskets = job.market.baskets
    basket = next((name for name in names if name in baskets), None)
    if basket is not None and len(names) > 1:
        raise JobError(f"underlying: the basket {basket} cannot be one of several; name its members")
    names = names if basket is None else tuple(baskets[basket].weights)
    for name in names:
        try:
            legs = world.underlying(name).legs
        except KeyError:
            raise JobError(
                f"underlying: {name!r} is not in the market; {suggest(name, [*world.assets, *baskets])}"
            ) from None
        for leg, _ in legs:
            given = job.scenarios.external is not None and leg in job.scenarios.external.spots
            if leg not in job.scenarios.models and not given:
                role = "" if leg == name else f", from which {name} follows,"
                raise JobError(f"underlying: {leg}{role} has no model under scenarios.models")
    currency = world.underlying(names[0]).currency if names else None
    if basket is not None:
        shared = all(world.underlying(name).currency == currency for name in names)
        currency = baskets[basket].currency or (currency if shared else world.currency)
    currency = own_currency(trade, job._clock) or currency
    if currency is None:
        raise JobError("underlying: a trade needs a field `underlying` or a field `currency`")
    if currency not in world.curves:
        raise JobError(f"currency: {currency!r} has no curve; {suggest(currency, world.curves)}")
    for source, target in (
        (currency, world.currency),
        *((world.underlying(name).currency, currency) for name in names),
    ):
        if source != target and world.chain(source, target) is None:
            raise JobError(
                f"{'underlying' if names else 'currency'}: market.fx has no pair, such as {source}{target}, "
                f"that converts {source} into {target}"
            )
    return Observables(names, currency, basket, trade._continuous)
