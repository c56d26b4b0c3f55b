"""A job with curves, hazard rates and models' parameters in place of its quotes.

The order is that of dependence: currencies' curves, indices' curves, credit, rate models, and spots' models.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays import Scalar, is_traced, namespace
from .._errors import JobError
from .._job import Job
from .._market.curves import FlatCurve, PillarCurve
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
from .._models.heston import Heston
from .._models.spot import GBM
from .._models.world import World
from .._scenarios.world import build_world, todays_curve
from .._spec import Spec, replace
from .._time import Schedule
from .credit import hazard_from
from .curves import curve_from
from .heston import heston_from
from .options import net_of_rates
from .solve import picked
from .swaptions import two_factor_from, volatilities_from

# A least-squares fit that misses a quote by more than this share of it gets a warning.
_POOR_FIT = 0.1
# Stand-ins that `replace` fills, since a solution needs no checks.
_CURVE, _HAZARD, _VOLATILITY = Curve([1], [0]), HazardCurve([1], [0]), Volatility([1], [0])  # type: ignore[arg-type]


class Calibrated(NamedTuple):
    """`tables` are by the paths of the quotes."""

    job: Job
    tables: dict[str, Calibration]


def calibrated(job: Job) -> Calibrated:
    """`job` has been through `as_arrays`. Under a transformation, quotes that cannot be met give NaN."""
    solver = _Solver(job)
    solver.curves()
    solver.credit()
    solver.models()
    return Calibrated(solver.job, solver.tables)


def fit_warnings(tables: dict[str, Calibration]) -> list[str]:
    found = []
    for path, table in tables.items():
        if ".calibration." not in path or is_traced(table):
            continue
        if (poor := np.flatnonzero(np.abs(table.model_quotes / table.quotes - 1) > _POOR_FIT)).size:
            k, more = poor[0], f", and misses {len(poor) - 1} more by over {_POOR_FIT:.0%}" * (len(poor) > 1)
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


class _Solver:
    def __init__(self, job: Job) -> None:
        self.job, self.clock = job, job._clock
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
            curve, path = market.curves[name], f"market.curves.{name}"
            if not isinstance(curve, Curve) or curve.tenors is None:
                continue
            key, index, discounting = "par_yields", None, None
            with _under(path):
                if curve.quotes is not None:
                    key, index = "quotes", self._index(curve.index or name, indices.get(name, name))
                    discounting = self.today(indices[name]) if name in indices else None
                table = curve_from(self.clock, key, curve.tenors, getattr(curve, key), index, discounting)
            self.tables[f"{path}.{key}"], (times, rates) = table, _by_time(table, "zero_rates")
            curves = self.job.market.curves | {name: replace(_CURVE, times=times, zero_rates=rates)}
            self.job = replace(self.job, market=replace(market, curves=curves))

    def credit(self) -> None:
        def solved(path: str, credit: Credit | None) -> Credit | None:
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
            name: replace(own, counterparty=solved(f"netting_sets.{name}.counterparty", own.counterparty))
            for name, own in self.job.netting_sets.items()
        }
        self.job = replace(self.job, netting_sets=sets, own_credit=solved("own_credit", self.job.own_credit))

    def models(self) -> None:
        given = {name: own for name, model in self.job.scenarios.models.items() if (own := _quotes_of(model))}
        for name, model in self.job.pricing_models.items():
            if _quotes_of(model):
                raise JobError(
                    f"pricing_models.{name}: only a model under scenarios.models can be calibrated"
                )
        spots = {name: own for name, own in given.items() if not isinstance(own, SwaptionVolatilities)}
        for name, own in given.items():
            if isinstance(own, SwaptionVolatilities):
                self._put(name, self._rates(name, own))
        if not spots:
            return
        written = {name: self.job.scenarios.models[name] for name in spots}
        for name, own in spots.items():
            self._put(
                name,
                {"volatility": np.float64(0)}
                if isinstance(own, OptionVolatilities)
                else {"calibration": None},
            )
        world = build_world(self.job.market, self.job.scenarios, self.clock)
        for name in spots:
            self._put(name, self._spot(world, name, written[name]))

    def _put(self, name: str, changes: dict[str, object]) -> None:
        scenarios = self.job.scenarios
        models = scenarios.models | {name: replace(scenarios.models[name], **changes)}
        self.job = replace(self.job, scenarios=replace(scenarios, models=models))

    def _rates(self, name: str, given: SwaptionVolatilities) -> dict[str, object]:
        model, market, path = self.job.scenarios.models[name], self.job.market, f"scenarios.models.{name}"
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

    def _spot(self, world: World, name: str, model: Spec) -> dict[str, object]:
        path, given = f"scenarios.models.{name}", _quotes_of(model)
        if isinstance(given, OptionVolatilities):
            with _under(f"{path}.volatility"):
                return self._volatility(
                    f"{path}.volatility.options", net_of_rates(self.clock, world, name, given)
                )
        assert isinstance(model, Heston) and isinstance(given, HestonCalibration)
        with _under(path):
            table = self.tables[f"{path}.calibration.options"] = heston_from(
                self.clock, world, name, model, given
            )
        return dict(table.parameters)

    def _volatility(self, path: str, table: Calibration) -> dict[str, object]:
        self.tables[path], (times, values) = table, _by_time(table, "volatility")
        return {"volatility": replace(_VOLATILITY, times=times, values=values)}


def _quotes_of(model: Spec) -> Quoted | None:
    if not isinstance(model, HullWhite | HullWhite2F | GBM | Heston):
        return None
    parts = (getattr(model, name, None) for name in ("volatility", "calibration"))
    return next((part for part in parts if isinstance(part, Quoted)), None)
