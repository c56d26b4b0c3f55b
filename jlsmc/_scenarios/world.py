"""The joint model that a job's market and scenario models describe."""

import itertools
from typing import Any

import numpy as np

from .._arrays import Scalar, Sealed, is_traced, namespace, safe_sqrt
from .._errors import JobError, suggest
from .._execution.programs import compiled
from .._market.baskets import Level
from .._market.curves import DiscountCurve, FlatCurve, Ratio
from .._market.discounting import has_basis, todays_curve, with_basis
from .._market.dividends import Escrow
from .._market.market import Equity, Market
from .._market.volatility import on_clock
from .._models.gbm import GBM
from .._models.model import Model
from .._models.shifted import rates_of
from .._models.world import Asset, World
from .._spec import replace
from .._time import Clock, written_time
from .spec import ExternalScenarios, Scenarios

_STILL = GBM(0.0)


def build_world(market: Market, scenarios: Scenarios, clock: Clock) -> World:
    """A spot with no model follows its forward; on external scenarios it has their realised volatility."""
    _check_models(market, scenarios)
    external = scenarios.external
    curves = _curves(market, clock, market.currency)
    assets = {}
    returns = {} if external is None else _returns(external)
    for name, item in sorted((market.equities | market.fx).items()):
        model: Any = scenarios.models.get(name, _STILL)
        if name in returns and name not in scenarios.models:
            model = replace(_STILL, volatility=_root(namespace(returns).mean(returns[name] ** 2)))
        pair = market._pair(name) if name in market.fx else None
        foreign, currency = pair or (None, getattr(item, "currency", None) or market.currency)
        dividends = _yield_curve(market, clock, name, market.currency)
        assets[name] = Asset(Sealed.of(model), item.spot, dividends, currency, foreign)
        if isinstance(item, Equity) and item.dividends is not None:
            assets[name] = _less_cash(assets[name], f"market.equities.{name}", item, curves[currency], clock)
    rates = {
        name: model
        for name, model in sorted(scenarios.models.items())
        if isinstance(model, Model) and model._of_rates
    }
    models: dict[str, Any] = {name: asset.model for name, asset in assets.items()} | rates
    labels = _labels(models)
    correlations = _correlations([*labels.values(), *scenarios._hazards], models, scenarios, returns)
    world = World(
        market.currency,
        0.0,
        curves,
        {},
        assets,
        tuple(labels),
        correlations[: len(labels), : len(labels)],
        {} if external is None else external.tenors,
        {name: Level(basket.type, tuple(basket.weights.values())) for name, basket in market.baskets.items()},
    )
    return _with_models(world, models, clock)


def with_discounting(world: World, market: Market, clock: Clock, collateral: str) -> World:
    """The world under collateral in another currency. Its forwards and its scenarios are the same."""
    assets = {
        name: replace(asset, dividends=_yield_curve(market, clock, name, collateral))
        for name, asset in world.assets.items()
    }
    return replace(world, curves=_curves(market, clock, collateral), assets=assets)


def _curves(market: Market, clock: Clock, collateral: str) -> dict[str, DiscountCurve]:
    """Those that discount the currencies, and those that project the indices."""
    curves = {name: todays_curve(clock, f"market.curves.{name}", own) for name, own in market.curves.items()}
    return curves | {
        name: with_basis(curves[name], market, clock, name, collateral) for name in market._currencies
    }


def _yield_curve(market: Market, clock: Clock, name: str, collateral: str) -> DiscountCurve:
    """A share's forwards come from its currency's own curve, so its yield takes that currency's basis too."""
    if (share := market.equities.get(name)) is None:
        return FlatCurve(0.0)
    curve = todays_curve(clock, f"market.equities.{name}.dividend_yield", share.dividend_yield)
    return with_basis(curve, market, clock, share.currency or market.currency, collateral)


@compiled
def _todays_value(escrow: Escrow) -> Scalar:
    return escrow.at(0.0)


def _less_cash(asset: Asset, path: str, share: Equity, funding: DiscountCurve, clock: Clock) -> Asset:
    try:
        times = np.array([clock.time(written_time(day)) for day in share.ex_dates])
    except ValueError as error:
        raise JobError(f"{path}.dividends: {error}") from None
    padding = 0, -len(times) % 16
    amounts = namespace(share).pad(share.dividends, padding)
    escrow = Escrow(np.pad(np.maximum(times, 0), padding), amounts, Ratio(funding, asset.dividends))  # type: ignore[arg-type]
    cash = _todays_value(escrow)
    if not is_traced((cash, asset.spot)) and cash >= asset.spot:
        raise JobError(
            f"{path}.dividends: are worth {cash:g} today, which leaves nothing of the spot, {asset.spot:g}"
        )
    return replace(asset, spot=asset.spot - cash, escrow=escrow)


def _labels(models: dict[str, Any]) -> dict[tuple[str, int], str]:
    return {
        (name, k): f"{name}.{label}" if k else name
        for name, model in models.items()
        for k, label in enumerate(("", *model.drivers))
    }


def with_hazards(world: World, scenarios: Scenarios) -> Any:
    """The correlations of the world's drivers, and after them of the hazard models'."""
    models = {name: scenarios.models.get(name, _STILL) for name, _ in world.drivers}
    return _correlations([*_labels(models).values(), *scenarios._hazards], models, scenarios, {})


def _with_models(world: World, models: dict[str, Any], clock: Clock) -> World:
    """Puts the models in, in the form that is stepped, for which some need today's forwards."""
    assets = {}
    rates = {}
    problems = list[str]()
    for name, model in models.items():
        try:
            if (asset := world.assets.get(name)) is None:
                rates[name] = rates_of(on_clock(model, clock))
            else:
                assets[name] = asset.with_model(model._on_market(clock, asset.spot, world.growth(name)))
        except JobError as error:
            problems += error._under(f"scenarios.models.{name}").problems
    if problems:
        raise JobError(*problems)
    return replace(world, assets=assets, rates=rates)


def _root(x: Any) -> Any:
    return safe_sqrt(x) if is_traced(x) else np.sqrt(x)


def _returns(external: ExternalScenarios) -> dict[str, Any]:
    """Log returns about each date's mean, per root of a year."""
    xp = namespace(external)
    moves = {
        name: xp.diff(xp.log(spots), axis=0) / np.sqrt(np.diff(external.times))[:, None]
        for name, spots in external.spots.items()
    }
    return {name: move - move.mean(1, keepdims=True) for name, move in moves.items()}


def _check_models(market: Market, scenarios: Scenarios) -> None:
    spots = [*market.equities, *market.fx]
    problems = []
    model: Any
    for name, model in scenarios.models.items():
        if name in scenarios._hazards:
            if name in (*spots, *market.curves, *market.baskets):
                problems.append(f"scenarios.models.{name}: a hazard model needs a name that the market lacks")
        elif name not in spots and (chain := market._chain(name)):
            problems.append(
                f"scenarios.models.{name}: the pair follows from {' and '.join(leg for leg, _ in chain)}, "
                "and has no model of its own; give the models of the pairs under market.fx"
            )
        elif name in market._index_curves:
            problems.append(
                f"scenarios.models.{name}: an index moves with its currency, and has no model of its own; "
                f"give one for {market._index_curves[name]}"
            )
        elif name in market.baskets:
            problems.append(f"scenarios.models.{name}: a basket has no model of its own; give its members'")
        elif name not in spots and name not in market.curves:
            problems.append(
                f"scenarios.models.{name}: not in the market; {suggest(name, [*spots, *market.curves])}"
            )
        elif model._of_rates == (name in spots):
            wanted = (
                "an equity or an FX pair, such as gbm" if name in spots else "a currency, such as hull_white"
            )
            problems.append(f"scenarios.models.{name}.type: {name} needs a model for {wanted}")
        elif (
            scenarios.external is not None
            and name in spots
            and model._term is None
            and model.initial_factors()
        ):
            problems.append(
                f"scenarios.models.{name}.type: external scenarios hold spots and curves, not this model's "
                "other factors"
            )
    if scenarios.external is not None:
        lacking = [
            name
            for name in scenarios.models
            if name in market.curves and name not in scenarios.external.zero_rates
        ]
        if has_basis(market):
            problems += [
                f"scenarios.external.zero_rates.{name}: is one curve, but points and a basis need one that "
                "projects and one that discounts; leave out those, or these"
                for name in scenarios.external.zero_rates
            ]
        problems += [
            f"scenarios.models.{name}: the external scenarios have no zero_rates for {name}"
            for name in lacking
        ]
        for part, known in (("spots", spots), ("zero_rates", list(market.curves))):
            unknown = [name for name in getattr(scenarios.external, part) if name not in known]
            problems += [
                f"scenarios.external.{part}.{name}: not in the market; {suggest(name, known)}"
                for name in unknown
            ]
    if problems:
        raise JobError(*problems)


def _correlations(
    labels: list[str], models: dict[str, Any], scenarios: Scenarios, returns: dict[str, Any]
) -> Any:
    entries: dict[frozenset[str], Any] = {}
    for name, model in models.items():
        if (rho := model._inner_correlation()) is not None:
            entries[frozenset((name, f"{name}.{model.drivers[0]}"))] = rho
    problems = []
    for k, given in enumerate(scenarios.correlations):
        pair = frozenset((given.first, given.second))
        where = f"scenarios.correlations.{k}"
        if unknown := sorted(name for name in pair if name not in labels):
            problems.append(f"{where}: {unknown[0]!r} is no model's driver; {suggest(unknown[0], labels)}")
        elif len(pair) == 1:
            problems.append(f"{where}: {given.first} is named twice")
        elif pair in entries:
            problems.append(
                f"{where}: the correlation of {given.first} and {given.second} is already set, here or by a "
                "model's rho"
            )
        entries[pair] = given.value
    if problems:
        raise JobError(*problems)
    if not scenarios.correlations:
        for first, second in itertools.combinations(returns, 2):
            a, b = returns[first], returns[second]
            # The tiny term makes a spot that never moves uncorrelated.
            entries[frozenset((first, second))] = (a * b).mean() / _root(
                (a * a).mean() * (b * b).mean() + 1e-30
            )
    xp = namespace(list(entries.values()))
    size = len(labels)
    slots = np.eye(size, dtype=int)
    for k, (i, j) in enumerate(map(labels.index, pair) for pair in entries):
        slots[i, j] = slots[j, i] = k + 2
    matrix = xp.asarray([0.0, 1.0, *entries.values()])[slots]
    if not is_traced(matrix):
        _check_semidefinite(np.asarray(matrix), labels)
    return matrix


def _check_semidefinite(matrix: np.ndarray, labels: list[str]) -> None:
    def fails(kept: list[int]) -> bool:
        return bool(kept) and bool(np.linalg.eigvalsh(matrix[np.ix_(kept, kept)])[0] < -1e-9)

    involved = list(range(len(labels)))
    if fails(involved):
        for k in range(len(labels)):
            if fails(fewer := [other for other in involved if other != k]):
                involved = fewer
        names = ", ".join(labels[k] for k in involved)
        raise JobError(
            f"scenarios.correlations: the correlations among {names} are not positive semidefinite, so no "
            "drivers can have them"
        )
