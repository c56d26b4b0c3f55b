"""Today's market."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import Scalar
from .._errors import JobError, suggest
from .._spec import Key, Spec, checked_mapping, converted, key, positive
from .._time import Schedule
from .baskets import Basket
from .fx import Chain, shortest_chain, split

RATE = Key("number", minimum=-1, maximum=10)
DISCOUNT_FACTOR = Key("number", minimum=0, exclusive=True, maximum=10)


class Curve(Spec):
    """Continuously compounded `zero_rates`, or `discount_factors`; the factors are log-linear in time."""

    times: Schedule = key("schedule")
    zero_rates: Float[Array, " pillars"] | None = key(
        "numbers", default=None, minimum=RATE.minimum, maximum=RATE.maximum
    )
    discount_factors: Float[Array, " pillars"] | None = key(
        "numbers", default=None, kw_only=True, minimum=0, exclusive=True, maximum=DISCOUNT_FACTOR.maximum
    )

    def _finish(self) -> None:
        if self.zero_rates is None and self.discount_factors is None:
            raise JobError("zero_rates: is required, or discount_factors in its place")
        if self.zero_rates is not None and self.discount_factors is not None:
            raise JobError("discount_factors: give these or zero_rates, not both")


class Equity(Spec):
    """A share or an index, quoted in `currency` (by default the reporting one).

    `dividend_yield` is continuously compounded: one number, or a curve of the yields up to each time.
    """

    spot: Scalar = positive()
    dividend_yield: Scalar | Curve = key("number", default=0.0, forms=(Curve,))
    currency: str | None = key("text", default=None)


class FX(Spec):
    """An exchange rate. Under the name `EURUSD`, `spot` is the price of one EUR in USD.

    Crosses and inverses follow from the market's pairs, and need no entry of their own.
    """

    spot: Scalar = positive()


class Market(Spec):
    """The reporting currency, a curve (or one flat rate) for each currency, spots and past fixings."""

    currency: str = key("text")
    curves: dict[str, Curve | Scalar] = eqx.field(default_factory=dict)
    equities: dict[str, Equity] = eqx.field(default_factory=dict)
    fx: dict[str, FX] = eqx.field(default_factory=dict)
    fixings: dict[str, dict[Any, Scalar]] = eqx.field(default_factory=dict)
    baskets: dict[str, Basket] = eqx.field(default_factory=dict, kw_only=True)

    def _finish(self) -> None:
        self.curves = {
            name: curve if isinstance(curve, Curve) else converted(f"curves.{name}", RATE, curve)
            for name, curve in checked_mapping("curves", self.curves, object).items()
        }
        self.equities = checked_mapping("equities", self.equities, Equity)
        self.fx = checked_mapping("fx", self.fx, FX)
        self.baskets = checked_mapping("baskets", self.baskets, Basket)
        # Keys become text, so that dates and years sort together when the pytree is flattened.
        self.fixings = {
            name: {
                _fixing_key(name, time): converted(f"fixings.{name}.{time}", Key("number"), value)
                for time, value in history.items()
            }
            for name, history in checked_mapping("fixings", self.fixings, Mapping).items()
        }
        if problems := self._problems():
            raise JobError(*problems)

    def _problems(self) -> list[str]:
        wanted = {"currency": self.currency}
        wanted |= {
            f"{part}.{name}.currency": item.currency
            for part in ("equities", "baskets")
            for name, item in getattr(self, part).items()
            if item.currency
        }
        problems = [
            f"{path}: {name!r} has no curve; {suggest(name, self.curves)}"
            for path, name in wanted.items()
            if name not in self.curves
        ]
        for name in self.fx:
            if self._pair(name) is None:
                problems.append(
                    f"fx.{name}: a pair's name joins two currencies that have curves, as in EURUSD; there "
                    f"are curves for {', '.join(self.curves)}"
                )
        names = [*self.curves, *self.equities, *self.fx]
        problems += [
            f"equities.{name}: the name is also a currency's or an FX pair's"
            for name in self.equities
            if names.count(name) > 1
        ]
        spots = [*self.equities, *self.fx]
        for name, basket in self.baskets.items():
            if name in names or self._chain(name):
                problems.append(f"baskets.{name}: the name is also a currency's, an equity's or an FX pair's")
            problems += [
                f"baskets.{name}.weights.{member}: not an equity or an FX pair of the market; "
                f"{suggest(member, spots)}"
                for member in basket.weights
                if member not in spots and not self._chain(member)
            ]
        for name, history in self.fixings.items():
            if name in self.baskets:
                problems.append(f"fixings.{name}: a basket's past follows from its members', so give theirs")
            elif name not in names and not self._chain(name):
                problems.append(f"fixings.{name}: not in the market; {suggest(name, names)}")
            elif name not in self.curves:
                problems += [
                    f"fixings.{name}.{time}: a spot must be above 0, not {value:g}"
                    for time, value in history.items()
                    if isinstance(value, float) and value <= 0
                ]
        return problems

    def _pair(self, name: str) -> tuple[str, str] | None:
        """The foreign and the domestic currency of an FX pair."""
        return split(name, self.curves)

    def _chain(self, name: str) -> Chain | None:
        """The pairs of `fx` that give the pair `name`, if any do."""
        pair = self._pair(name)
        given = {known: sides for known in self.fx if (sides := self._pair(known))}
        return None if pair is None else shortest_chain(given, *pair)


def _fixing_key(name: str, time: Any) -> str:
    return str(converted(f"fixings.{name}.{time}", Key("time"), fixing_time(time)))


def fixing_time(text: Any) -> Any:
    """The time that a key of `Market.fixings` stands for."""
    try:
        return float(text)
    except (TypeError, ValueError):
        return text
