"""Today's market."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from .. import _calendars
from .._arrays import Scalar
from .._basel import EQUITY_WEIGHTS
from .._errors import JobError, suggest
from .._spec import Key, Spec, Word, built, checked_mapping, choice, converted, key, positive
from .._time import LONGEST_LAG, Schedule, written_time
from .baskets import Basket
from .fx import Chain, shortest_chain, split
from .indices import Conventions, Index, is_tenor
from .known_indices import known_indices
from .quotes import (
    Quoted,
    forward_label,
    month_label,
    period_label,
    quotes_key,
    short_label,
    tenor_label,
    tenors_key,
    time_label,
)

RATE = Key("number", minimum=-1, maximum=10)
DISCOUNT_FACTOR = Key("number", minimum=0, exclusive=True, maximum=10)
# A curve has one of the first keys, or any of the second.
GIVEN_WHOLE = ("zero_rates", "discount_factors", "par_yields")
ON_AN_INDEX = ("quotes", "futures", "basis")


class TenorBasis(Quoted):
    """Quotes of basis swaps between a curve's own index and another in its currency, for `Curve.basis`.

    Args:
        index: The name of the other index.
        spreads: The swaps' par spreads, by tenor.
        tenors: The labels of `spreads`, where that is a list.
        spread_on: Which leg pays the spread: the curve's `"own"`, which is the default, or the `"other"`.
            With `"fixed"`, a spread is the own index's standard swap rate less the other's.
        every: How often the own leg pays; within a period its rates compound. By default a term rate is paid
            at its tenor, and an overnight rate with the other leg, or quarterly if that is overnight too.
        other_every: The same for the other leg.
    """

    _quoted = ("spreads",)

    index: str = key("text")
    spreads: Float[Array, " quotes"] = key("numbers", minimum=RATE.minimum, maximum=RATE.maximum)
    tenors: tuple[str, ...] = tenors_key()
    spread_on: str = choice("own", "other", "fixed", default="own", kw_only=True)
    every: str | None = key("time", default=None, kw_only=True)
    other_every: str | None = key("time", default=None, kw_only=True)

    def _finish(self) -> None:
        for name in ("every", "other_every"):
            if (value := getattr(self, name)) is not None and not is_tenor(value):
                raise JobError(f"{name}: expected a positive tenor such as 3M, not {value!r}")


class CrossCurrencyBasis(Quoted):
    """Quotes of cross-currency basis swaps, which exchange their notionals, for `FX.basis`.

    Args:
        indices: The names of the two legs' indices, one in each currency.
        spreads: The par spreads on the first of those, by tenor.
        tenors: The labels of `spreads`, where that is a list.
        payment_lag: The business days from the end of a period to its payment, by default 2.
        resets: Whether the second leg's notional follows the exchange rate, as it does by default.
        spot_lag: The business days from today to the swaps' start. By default they start on the pair's spot
            date.
    """

    _quoted = ("spreads",)

    indices: tuple[str, ...] = key("texts")
    spreads: Float[Array, " quotes"] = key("numbers", minimum=RATE.minimum, maximum=RATE.maximum)
    tenors: tuple[str, ...] = tenors_key()
    payment_lag: int = key("integer", default=2, kw_only=True, minimum=0, maximum=LONGEST_LAG)
    resets: bool = key("flag", default=True, kw_only=True)
    spot_lag: int | None = key("integer", default=None, kw_only=True, minimum=0, maximum=LONGEST_LAG)

    def _finish(self) -> None:
        if len(self.indices) != 2:
            raise JobError(f"indices: expected one in each currency, not {len(self.indices)}")


class Curve(Quoted):
    """A yield curve, given by its zero rates or discount factors, or bootstrapped from market quotes.

    Give `times` with `zero_rates` or `discount_factors`; or `par_yields`; or any of `quotes`, `futures` and
    `basis`. The curve is log-linear in its discount factors, and keeps its last forward rate beyond the last
    pillar.

    Args:
        times: The pillars, as a list of years, tenors or dates, or another schedule (see `Clock`).
        zero_rates: The continuously compounded rate to each pillar; 0.03 is 3%.
        discount_factors: The discount factor to each pillar. They may start with today's 1.
        day_count: The day count of the zero rates' years, by default the job's.
        index: The name of the index that the quotes are on. An index's own curve needs none.
        quotes: The rates of deposits, FRAs and swaps on the index, by labels such as `"ON"`, `"6M"`,
            `"6x12"`, `"10Y"` or `"2026-01-28/2026-03-18"`.
        par_yields: The par yields of bonds with half-yearly coupons, by tenor.
        tenors: The labels of `quotes` or `par_yields`, where that is a list.
        futures: The prices of three-month futures, by the month in which each one's period starts, as in
            `{"2026-03": 96.7}`.
        contracts: The labels of `futures`, where that is a list.
        basis: A `TenorBasis`, with the spreads of basis swaps against another index.

    Example:
        ```python
        given = jlsmc.Curve(times=["1Y", "2Y", "5Y"], zero_rates=[0.020, 0.022, 0.025])
        bootstrapped = jlsmc.Curve(index="ESTR", quotes={"1Y": 0.0193, "5Y": 0.0235})
        ```
    """

    _quoted = ("quotes", "par_yields", "futures")
    _other_labels: ClassVar = {"futures": ("contracts", "2026-03", "96.25")}

    times: Schedule = key("schedule", default=None)
    zero_rates: Float[Array, " pillars"] | None = key(
        "numbers", default=None, minimum=RATE.minimum, maximum=RATE.maximum
    )
    discount_factors: Float[Array, " pillars"] | None = key(
        "numbers", default=None, kw_only=True, minimum=0, exclusive=True, maximum=DISCOUNT_FACTOR.maximum
    )
    day_count: str | None = key("text", default=None, kw_only=True)
    index: str | None = key("text", default=None, kw_only=True)
    quotes: Float[Array, " quotes"] | None = quotes_key(minimum=RATE.minimum, maximum=RATE.maximum)
    par_yields: Float[Array, " quotes"] | None = quotes_key(minimum=RATE.minimum, maximum=RATE.maximum)
    tenors: tuple[str, ...] = tenors_key()
    futures: Float[Array, " contracts"] | None = quotes_key(minimum=0, exclusive=True, maximum=200)
    contracts: tuple[str, ...] = tenors_key()
    basis: TenorBasis | None = eqx.field(default=None, kw_only=True)

    def _finish(self) -> None:
        if self.basis is not None:
            self.basis = built("basis", self.basis, TenorBasis)
        on_index = [name for name in ON_AN_INDEX if getattr(self, name) is not None]
        given = [name for name in GIVEN_WHOLE if getattr(self, name) is not None] + on_index[:1]
        if len(given) > 1:
            raise JobError(f"{given[1]}: give these or {given[0]}, not both")
        if self.index is not None and not on_index:
            raise JobError("index: says what the quotes are on, so it goes with quotes")
        if self.day_count is not None:
            if self.zero_rates is None:
                raise JobError("day_count: says what a year of the zero_rates is, so it goes with them")
            try:
                self.day_count = _calendars.canonical("model_day_count", self.day_count)
            except ValueError as error:
                raise JobError(f"day_count: {error}") from None
        if self._is_bootstrapped:
            if self.times is not None:
                raise JobError(f"times: the tenors of the {given[0]} give them, so leave it out")
            return
        problems = ["times: is required"] * (self.times is None)
        problems += ["zero_rates: is required, or discount_factors in its place, or quotes"] * (not given)
        if problems:
            raise JobError(*problems)

    @property
    def _is_on_index(self) -> bool:
        return any(getattr(self, name) is not None for name in ON_AN_INDEX)

    @property
    def _is_bootstrapped(self) -> bool:
        return self._is_on_index or self.par_yields is not None

    def _label(self, written: str, name: str) -> str | None:
        if name != "quotes":
            return month_label(written) if name == "futures" else tenor_label(written)
        return short_label(written) or forward_label(written) or period_label(written)


class Equity(Quoted):
    """A share or an index.

    Args:
        spot: Today's price.
        dividend_yield: Continuously compounded: one number, or a `Curve` of the yields up to each time.
        currency: That of its price, by default the reporting one.
        dividends: Cash amounts by ex-date. The share's model then moves its spot less their present value.
        ex_dates: The labels of `dividends`, where that is a list.
        bucket: For capital, its bucket in Basel's MAR50.70, from 1 to 13. Buckets 12 and 13 are indices.
            By default it is a single name in bucket 11, the other sector.
    """

    _quoted = ("dividends",)
    _other_labels: ClassVar = {"dividends": ("ex_dates", "2026-05-15", "1.20")}

    spot: Scalar = positive()
    dividend_yield: Scalar | Curve = key("number", default=0.0, forms=(Curve,))
    currency: str | None = key("text", default=None)
    dividends: Float[Array, " dividends"] | None = quotes_key(minimum=0)
    ex_dates: tuple[str, ...] = tenors_key()
    bucket: int | None = key("integer", default=None, kw_only=True, minimum=1, maximum=len(EQUITY_WEIGHTS))

    def _finish(self) -> None:
        if getattr(self.dividend_yield, "_is_bootstrapped", False):
            raise JobError("dividend_yield: is not bootstrapped; give times and zero_rates")

    def _label(self, written: str, name: str) -> str | None:
        return time_label(written)


class FX(Quoted):
    """An exchange rate, with any quotes of its forwards.

    It stands under `Market.fx` by its pair's name. Crosses and inverses follow from the market's pairs, and
    need no entry of their own. Its forwards follow from the two currencies' curves, unless it has `points` or
    a `basis`.

    Args:
        spot: Under the name `EURUSD`, the price of one EUR in USD.
        spot_lag: With a valuation date, the business days to the delivery that `spot` is quoted for: by
            default 2, and 1 for USDCAD.
        points: The forward points, by tenor from the spot date. `"ON"` and `"TN"` are for tonight and the
            next night.
        tenors: The labels of `points`, where that is a list.
        pip: The size of one point: by default 0.0001, and 0.01 against JPY.
        basis: A `CrossCurrencyBasis`, with the spreads of cross-currency swaps.
        log_linear: What is log-linear between those quotes: the `"basis"` over the currencies' own curves,
            which is the default, or the whole `"discounting"` curve that they imply.
    """

    _quoted = ("points",)
    _example = "6M"

    spot: Scalar = positive()
    spot_lag: int | None = key("integer", default=None, kw_only=True, minimum=0, maximum=LONGEST_LAG)
    points: Float[Array, " quotes"] | None = quotes_key()
    tenors: tuple[str, ...] = tenors_key()
    pip: float | None = positive(default=None, static=True, kw_only=True)
    basis: CrossCurrencyBasis | None = eqx.field(default=None, kw_only=True)
    log_linear: str = choice("basis", "discounting", default="basis", kw_only=True)

    def _finish(self) -> None:
        if self.basis is not None:
            self.basis = built("basis", self.basis, CrossCurrencyBasis)
        if self.pip is not None:
            if self.points is None:
                raise JobError("pip: is the unit of points, so it goes with them")
            self.pip = float(self.pip)

    def _label(self, written: str, name: str) -> str | None:
        return short_label(written)


class Market(Spec):
    """Today's market: the reporting currency, the curves, the spots and the past fixings.

    Args:
        currency: The reporting currency, in which all results are given.
        curves: By currency, a `Curve` or one flat, continuously compounded rate. An index may have a curve
            under its own name, or there the name of a curve that it shares.
        equities: Each `Equity`, by name.
        fx: Each `FX` rate, by its pair's name, such as `"EURUSD"`.
        fixings: The past spots and floating rates of trades that have started: by equity, pair, currency or
            index, and then by time.
        baskets: Each `Basket`, by name.
        indices: Each `Index` that is not built in, by name.

    Example:
        ```python
        market = jlsmc.Market(
            currency="USD",
            curves={"USD": 0.04, "EUR": jlsmc.Curve(["1Y", "5Y"], [0.02, 0.025])},
            equities={"ACME": jlsmc.Equity(spot=100, dividend_yield=0.01)},
            fx={"EURUSD": jlsmc.FX(spot=1.10)},
            fixings={"ACME": {"2025-12-15": 98.5}},
        )
        ```
    """

    currency: str = key("text")
    curves: dict[str, Curve | Scalar | str] = eqx.field(default_factory=dict)
    equities: dict[str, Equity] = eqx.field(default_factory=dict)
    fx: dict[str, FX] = eqx.field(default_factory=dict)
    fixings: dict[str, dict[Any, Scalar]] = eqx.field(default_factory=dict)
    baskets: dict[str, Basket] = eqx.field(default_factory=dict, kw_only=True)
    indices: dict[str, Index] = eqx.field(default_factory=dict, kw_only=True)

    def _finish(self) -> None:
        self.indices = checked_mapping("indices", self.indices, Index)
        self.curves = {
            name: _stored_curve(name, curve)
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
        currencies = self._currencies
        indices = known_indices(self._declared)
        problems = [
            f"{path}: {name!r} has no curve; {suggest(name, currencies)}"
            for path, name in wanted.items()
            if name not in currencies
        ]
        problems += self._curve_problems(indices)
        for name in self.fx:
            if self._pair(name) is None:
                problems.append(
                    f"fx.{name}: a pair's name joins two currencies that have curves, as in EURUSD; there "
                    f"are curves for {', '.join(currencies)}"
                )
        names = [*self.curves, *self.equities, *self.fx]
        problems += [
            f"equities.{name}: the name is also a currency's or an FX pair's"
            for name in self.equities
            if names.count(name) > 1
        ]
        spots = [*self.equities, *self.fx]
        problems += [
            f"indices.{name}: the name is also a currency's, an equity's or an FX pair's"
            for name in self.indices
            if name in (*spots, *wanted.values(), *(index.currency for index in self.indices.values()))
        ]
        for name, basket in self.baskets.items():
            if name in (*self.curves, *spots) or self._chain(name):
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
            elif name not in names and not self._chain(name) and name not in indices:
                rates = [own for own, index in indices.items() if index.currency in currencies]
                problems.append(f"fixings.{name}: not in the market; {suggest(name, [*names, *rates])}")
            elif name in spots or self._chain(name):
                problems += [
                    f"fixings.{name}.{time}: a spot must be above 0, not {value:g}"
                    for time, value in history.items()
                    if isinstance(value, float) and value <= 0
                ]
        return problems

    def _curve_problems(self, indices: Mapping[str, Conventions]) -> list[str]:
        problems = []
        for name, curve in self.curves.items():
            index = curve.index if isinstance(curve, Curve) else None
            if isinstance(curve, str):
                problems += self._sharing_problems(name, curve)
            elif name in self._index_curves:
                if index not in (None, name):
                    problems.append(f"curves.{name}.index: the curve is {name}'s own, so leave it out")
            elif getattr(curve, "_is_on_index", False) and index is None:
                if name in indices:
                    problems.append(
                        f"curves.{name}: its currency, {indices[name].currency}, needs a curve too"
                    )
                else:
                    own = [each for each, known in indices.items() if known.currency == name]
                    problems.append(
                        f"curves.{name}.index: is required, to say what the quotes are on; "
                        + (f"choose from {', '.join(own)}" if own else "declare one under market.indices")
                    )
        return problems

    def _sharing_problems(self, name: str, shared: str) -> list[str]:
        currencies = self._index_curves
        if name not in currencies:
            return [
                f"curves.{name}: expected a rate or a curve, not {shared!r:.60}; only an index shares one"
            ]
        own = [other for other, currency in currencies.items() if currency == currencies[name]]
        options = [other for other in (currencies[name], *own) if not isinstance(self.curves[other], str)]
        if shared in options:
            return []
        return [f"curves.{name}: {shared!r:.60} is not a curve of its currency; {suggest(shared, options)}"]

    @property
    def _declared(self) -> tuple[Conventions, ...]:
        return tuple(index._conventions(name) for name, index in sorted(self.indices.items()))

    @property
    def _index_curves(self) -> dict[str, str]:
        """The currency of each index that has a curve of its own."""
        indices = known_indices(self._declared)
        return {
            name: indices[name].currency
            for name in self.curves
            if name != self.currency and name in indices and indices[name].currency in self.curves
        }

    @property
    def _currencies(self) -> list[str]:
        indices = self._index_curves
        return [name for name in self.curves if name not in indices]

    def _pair(self, name: str) -> tuple[str, str] | None:
        """The foreign and the domestic currency of an FX pair."""
        return split(name, self.curves)

    def _chain(self, name: str) -> Chain | None:
        """The pairs of `fx` that give the pair `name`, if any do."""
        pair = self._pair(name)
        given = {known: sides for known in self.fx if (sides := self._pair(known))}
        return None if pair is None else shortest_chain(given, *pair)


def _stored_curve(name: str, curve: Curve | Scalar | str) -> Curve | Scalar | str:
    if isinstance(curve, str):
        return Word(curve)
    return curve if isinstance(curve, Curve) else converted(f"curves.{name}", RATE, curve)


def _fixing_key(name: str, time: Any) -> str:
    return str(converted(f"fixings.{name}.{time}", Key("time"), written_time(time)))
