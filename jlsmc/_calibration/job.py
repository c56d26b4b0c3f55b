"""A job with curves, hazard rates and models' parameters in place of its quotes.

The order is that of dependence: currencies' curves, indices' curves, exchange rates, credit, rate models,
spots' models, and pricing models.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Scalar, Sealed, is_traced, namespace, take
from .._errors import JobError
from .._execution.programs import compiled
from .._job import Job
from .._market.curves import FlatCurve, PillarCurve
from .._market.fx import spot_date
from .._market.indices import Conventions, index_of
from .._market.market import Curve
from .._market.quotes import (
    Calibration,
    HestonCalibration,
    HullWhite2FCalibration,
    OptionVolatilities,
    Quoted,
    SwaptionVolatilities,
)
from .._market.volatility import Volatility
from .._measures.agreements import Credit, HazardCurve
from .._models.gaussian import HullWhite, HullWhite2F
from .._models.gbm import GBM
from .._models.heston import Heston
from .._models.local import LocalVolatility
from .._models.model import Model
from .._models.pricing import PricingModel
from .._models.substitutes import SpotSubstitute
from .._models.world import Observables, World
from .._scenarios.world import build_world, todays_curve
from .._spec import Spec, replace
from .._time import Clock, Schedule
from .credit import hazard_from
from .curves import curve_from
from .heston import heston_from
from .options import Rates, net_of_rates
from .solve import picked, solved
from .surface import local_from
from .swaptions import two_factor_from, volatilities_from

# A least-squares fit that misses a quote by more than this share of it gets a warning.
_POOR_FIT = 0.1
# Stand-ins that `replace` fills, since a solution needs no checks.
_CURVE = Curve([1], [0])  # type: ignore[arg-type]
_HAZARD = HazardCurve([1], [0])  # type: ignore[arg-type]
_VOLATILITY = Volatility([1], [0])  # type: ignore[arg-type]


class Calibrated(NamedTuple):
    """`tables` are by the paths of the quotes."""

    job: Job
    tables: dict[str, Calibration]


def calibrated(job: Job) -> Calibrated:
    """`job` has been through `as_arrays`. Under a transformation, quotes that cannot be met give NaN."""
    solver = _Solver(job)
    solver.curves()
    solver.exchange_rates()
    solver.credit()
    solver.models()
    solver.pricing_models()
    return Calibrated(_nan_unless_solved(solver.job, solver.tables), solver.tables)


def _nan_unless_solved(job: Job, tables: dict[str, Calibration]) -> Job:
    """A formula may take a volatility of NaN for 0, but every value is discounted on the curves."""
    found = jax.tree.leaves([table.parameters for table in tables.values()])
    if not is_traced(found):
        return job
    solved = jnp.stack([jnp.isfinite(parameter).all() for parameter in found]).all()
    if not is_traced(solved) and solved:
        return job
    curves = jax.tree.map(lambda rates: rates * jnp.where(solved, 1, jnp.nan), job.market.curves)
    return replace(job, market=replace(job.market, curves=curves))


def fit_warnings(tables: dict[str, Calibration]) -> list[str]:
    found = []
    for path, table in tables.items():
        if ".calibration." not in path or is_traced(table):
            continue
        if (poor := np.flatnonzero(np.abs(table.model_quotes / table.quotes - 1) > _POOR_FIT)).size:
            k = poor[0]
            more = f", and misses {len(poor) - 1} more by over {_POOR_FIT:.0%}" * (len(poor) > 1)
            found.append(
                f"{path}.{table.tenors[k]}: the fitted model gives {table.model_quotes[k]:.4%} for the "
                f"quote of {table.quotes[k]:.4%}{more}"
            )
    return found


@contextlib.contextmanager
def _under(path: str) -> Iterator[None]:
    try:
        yield
    except JobError as error:
        raise JobError(*(x if x.startswith("market.") else f"{path}.{x}" for x in error.problems)) from None


def _by_time(table: Calibration, name: str) -> tuple[Schedule, Scalar]:
    order = np.argsort(table.times)
    return Schedule(times=tuple(table.times[order].tolist())), picked(table.parameters[name], order)


@compiled
def _for_today(quote: Scalar, foreign: PillarCurve, domestic: PillarCurve, delivery: Scalar) -> Scalar:
    return quote * jnp.exp(domestic.log_discount(delivery) - foreign.log_discount(delivery))


class _ByUnderlying(SpotSubstitute):
    """A pricing model that was calibrated for each of `names`, whose entries in `models` are the results."""

    names: tuple[str, ...] = eqx.field(static=True)

    def _bound(self, clock: Clock, world: World, observables: Observables) -> PricingModel:
        return SpotSubstitute(tuple(self.models[self.names.index(name)] for name in observables.underlyings))


class _Solver:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.clock = job._clock
        self.tables: dict[str, Calibration] = {}
        self.today = functools.cache(self._today)

    def _today(self, name: str) -> PillarCurve:
        curve = todays_curve(self.clock, f"market.curves.{name}", self.job.market.curves[name])
        if isinstance(curve, FlatCurve):
            return PillarCurve.padded(np.ones(1), namespace(curve).reshape(curve.rate, 1))
        assert isinstance(curve, PillarCurve)
        return curve

    def _index(self, name: str, currency: str) -> Conventions:
        index = index_of(self.clock, name)
        if index.currency != currency:
            raise JobError(f"index: {name} is a rate in {index.currency}, not in {currency}")
        return index

    def curves(self) -> None:
        market = self.job.market
        indices = market._index_curves
        for name in sorted(market.curves, key=lambda name: (name in indices, name)):
            curve = market.curves[name]
            path = f"market.curves.{name}"
            if not isinstance(curve, Curve) or curve.tenors is None:
                continue
            key, index, discounting = "par_yields", None, None
            with _under(path):
                if curve.quotes is not None:
                    key = "quotes"
                    index = self._index(curve.index or name, indices.get(name, name))
                    discounting = self.today(indices[name]) if name in indices else None
                table = curve_from(self.clock, key, curve.tenors, getattr(curve, key), index, discounting)
            self.tables[f"{path}.{key}"] = table
            times, rates = _by_time(table, "zero_rates")
            curves = self.job.market.curves | {name: replace(_CURVE, times=times, zero_rates=rates)}
            self.job = replace(self.job, market=replace(market, curves=curves))
        curves = self.job.market.curves
        shared = {name: curves[curve] for name, curve in curves.items() if isinstance(curve, str)}
        self.job = replace(self.job, market=replace(market, curves=curves | shared))

    def exchange_rates(self) -> None:
        """Each pair's rate for delivery today, whose forward to the spot date is the quote."""
        market = self.job.market
        today = self.clock.valuation_date
        if today is None:
            return
        pairs = dict(market.fx)
        for name, quote in market.fx.items():
            if quote.spot_lag != 0 and (pair := market._pair(name)):
                delivery = np.float64(self.clock.time(spot_date(pair, today, quote.spot_lag)))
                spot = solved(_for_today, quote.spot, *map(self.today, pair), delivery)
                pairs[name] = replace(quote, spot=take(spot, ()), spot_lag=0)
        self.job = replace(self.job, market=replace(market, fx=pairs))

    def credit(self) -> None:
        def with_hazard(path: str, credit: Credit | None) -> Credit | None:
            if credit is None or credit.cds is None:
                return credit
            with _under(path):
                curve = self.today(self.job.market.currency)
                table = self.tables[f"{path}.cds"] = hazard_from(
                    self.clock, credit.tenors, credit.cds, credit.recovery, curve
                )
            times, rates = _by_time(table, "hazard_rates")
            return replace(
                credit, hazard_rate=replace(_HAZARD, times=times, hazard_rates=rates), cds=None, tenors=None
            )

        sets = {
            name: replace(
                own, counterparty=with_hazard(f"netting_sets.{name}.counterparty", own.counterparty)
            )
            for name, own in self.job.netting_sets.items()
        }
        self.job = replace(
            self.job, netting_sets=sets, own_credit=with_hazard("own_credit", self.job.own_credit)
        )

    def models(self) -> None:
        models = self.job.scenarios.models
        given = {name: own for name, model in models.items() if (own := _quotes_of(model))}
        for name, model in self.job.pricing_models.items():
            if _quotes_of(model):
                raise JobError(
                    f"pricing_models.{name}: only a model under scenarios.models can be calibrated"
                )
        for name, own in given.items():
            if isinstance(own, SwaptionVolatilities):
                self._put(name, replace(models[name], **self._rates(name, own)))
        spots = [
            name
            for name, model in models.items()
            if isinstance(model, LocalVolatility)
            or isinstance(given.get(name), OptionVolatilities | HestonCalibration)
        ]
        if not spots:
            return
        for name in spots:
            if isinstance(given.get(name), OptionVolatilities):
                self._put(name, replace(models[name], volatility=np.float64(0)))
            elif name in given:
                self._put(name, replace(models[name], calibration=None))
        world = self._world()
        for name in spots:
            self._put(name, self._spot(world, name, models[name]))

    def pricing_models(self) -> None:
        """A local volatility is fitted to each underlying that it prices, with deterministic rates."""
        for name, model in self.job.pricing_models.items():
            if not isinstance(model, LocalVolatility):
                continue
            world = self._world()
            path = f"pricing_models.{name}"
            tables: dict[str, Sealed[Model]] = {}
            for underlying in self._priced_by(name, world):
                with _under(path):
                    table, quotes = local_from(
                        self.clock, world, underlying, replace(model, drift=None), Rates.deterministic()
                    )
                self.tables[f"{path}.implied" + f".{underlying}" * bool(tables)] = quotes
                tables[underlying] = Sealed.of(table)
            fitted = _ByUnderlying(tuple(tables.values()), tuple(tables))
            self.job = replace(self.job, pricing_models=self.job.pricing_models | {name: fitted})

    def _priced_by(self, model: str, world: World) -> list[str]:
        """The underlyings of a pricing model's trades. Binding a trade refuses one that the market lacks."""
        baskets = self.job.market.baskets
        found = []
        names = [name for trade in self.job.trades if trade.model == model for name in trade._underlyings]
        members = [member for name in names for member in getattr(baskets.get(name), "weights", [name])]
        for name in dict.fromkeys(members):
            with contextlib.suppress(KeyError):
                world.underlying(name)
                found.append(name)
        return found

    def _world(self) -> World:
        return build_world(self.job.market, self.job.scenarios, self.clock)

    def _put(self, name: str, model: Spec) -> None:
        scenarios = self.job.scenarios
        self.job = replace(self.job, scenarios=replace(scenarios, models=scenarios.models | {name: model}))

    def _rates(self, name: str, given: SwaptionVolatilities) -> dict[str, object]:
        model = self.job.scenarios.models[name]
        market = self.job.market
        path = f"scenarios.models.{name}"
        if name not in market._currencies:
            raise JobError(
                f"{path}: is calibrated to swaptions, so it must be under a currency that has a curve"
            )
        block = f"{path}.{'calibration' if isinstance(given, HullWhite2FCalibration) else 'volatility'}"
        with _under(block):
            index = self._index(given.index, name)
        curves = self.today(name), self.today(index.name if index.name in market.curves else name)
        if isinstance(given, HullWhite2FCalibration):
            assert isinstance(model, HullWhite2F)
            with _under(path):
                table = self.tables[f"{block}.swaptions"] = two_factor_from(
                    self.clock, model, given, index, *curves
                )
            return {**table.parameters, "calibration": None}
        assert isinstance(model, HullWhite)
        with _under(block):
            table = volatilities_from(self.clock, given, index, model.mean_reversion, *curves)
        return self._volatility(f"{block}.swaptions", table)

    def _spot(self, world: World, name: str, model: Spec) -> Model:
        path = f"scenarios.models.{name}"
        given = _quotes_of(model)
        if isinstance(model, LocalVolatility):
            with _under(path):
                local, self.tables[f"{path}.implied"] = local_from(
                    self.clock, world, name, model, Rates.of(world, name, "implied")
                )
            return local
        if isinstance(given, OptionVolatilities):
            with _under(f"{path}.volatility"):
                table = net_of_rates(self.clock, world, name, given)
            return replace(model, **self._volatility(f"{path}.volatility.options", table))
        assert isinstance(model, Heston) and isinstance(given, HestonCalibration)
        with _under(path):
            table = self.tables[f"{path}.calibration.options"] = heston_from(
                self.clock, world, name, model, given
            )
        return replace(model, **table.parameters, calibration=None)

    def _volatility(self, path: str, table: Calibration) -> dict[str, object]:
        self.tables[path] = table
        times, values = _by_time(table, "volatility")
        return {"volatility": replace(_VOLATILITY, times=times, values=values)}


def _quotes_of(model: Spec) -> Quoted | None:
    if not isinstance(model, HullWhite | HullWhite2F | GBM | Heston):
        return None
    parts = (getattr(model, name, None) for name in ("volatility", "calibration"))
    return next((part for part in parts if isinstance(part, Quoted)), None)
