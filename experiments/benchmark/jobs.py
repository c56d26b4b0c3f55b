"""The benchmark's jobs, as the plain data of a job file, so that every engine reads the same terms."""

import dataclasses
import importlib.resources
import itertools

import numpy as np
from ruamel.yaml import YAML

SPOT, RATE, DRIFT, VOLATILITY = 100.0, 0.05, 0.1, 0.2
CURVE, MEAN_REVERSION, RATE_VOLATILITY = 0.03, 0.03, 0.01
SETTLEMENTS = 4


@dataclasses.dataclass(frozen=True)
class Sizes:
    scenarios: int = 5000
    dates: int = 24
    nested_paths: int = 4096
    equity_trades: tuple[str, ...] = ("call", "Asian put", "up-and-out call", "accumulator")
    command_trade: str = "Asian put"
    years: int = 20
    rates_trades: tuple[str, ...] = ("swap", "Bermudan swaption", "swaps")
    swaps: int = 100
    quadrature_points: int = 1601
    books: tuple[int, ...] = (10, 100, 1000)
    growth: tuple[str, ...] = ("base", "scenarios", "dates", "trades")
    asians: int = 100
    # Shares and exotics; netting sets with their own margin terms; swaps with their own dates.
    wide: tuple[int, int, int, int] | None = (50, 1000, 200, 5000)
    hard: tuple[int, ...] = tuple(range(11))
    prices: tuple[tuple[str, str], ...] = tuple(
        itertools.product(("Asian put", "up-and-out call"), ("price", "vega"))
    )
    price_paths: int = 2**16
    example: str | None = "paper"
    many_scenarios: int = 1_000_000
    many_gradient_scenarios: int = 100_000
    device_scenarios: int = 100_000
    # Swaps in banks' books, a hundred to a netting set; and in the book whose risks are taken.
    banks: tuple[int, ...] = (10_000, 100_000)
    risk_swaps: int = 5000
    mixed_trades: int = 300
    mixed_scenarios: int = 2048
    shared_exotics: int = 320
    repeats: int = 7


FULL = Sizes()
# Compilation is nearly all of a small run's cost, so the sections share their cases where they can.
QUICK = Sizes(
    scenarios=512,
    dates=4,
    nested_paths=256,
    equity_trades=("call",),
    command_trade="call",
    years=4,
    rates_trades=("swaps",),
    swaps=3,
    quadrature_points=401,
    books=(3,),
    growth=(),
    asians=3,
    wide=None,
    hard=(4,),
    prices=(("Asian put", "price"),),
    price_paths=256,
    example=None,
    many_scenarios=512,
    many_gradient_scenarios=512,
    device_scenarios=512,
    banks=(200,),
    risk_swaps=0,
    mixed_trades=0,
    shared_exotics=0,
    repeats=1,
)


def equity_trade(name, dates):
    every = {"end": 1, "count": dates}
    call = {"option": "call", "strike": 100, "expiry": 1}
    knock_out = {"kind": "up_and_out", "barrier": 130, "observations": every}
    units = {"alpha": 1, "beta": 2, "observations": every, "payments": {"end": 1, "count": SETTLEMENTS}}
    return {"id": "trade", "underlying": "S", "model": "bs"} | {
        "call": {"type": "european", **call},
        "Asian put": {"type": "asian", "option": "put", "strike": 100, "fixings": every},
        "up-and-out call": {"type": "barrier", **call, **knock_out},
        "accumulator": {"type": "accumulator", "strike": 95, "barrier": 115, **units},
    }[name]


def equity(name, scenarios, dates):
    model = {"type": "gbm", "volatility": VOLATILITY, "drift": DRIFT}
    return {
        "market": {"currency": "USD", "curves": {"USD": RATE}, "equities": {"S": {"spot": SPOT}}},
        "scenarios": {"count": scenarios, "dates": {"end": 1, "count": dates}, "models": {"S": model}},
        "pricing_models": {"bs": {"type": "black_scholes", "volatility": VOLATILITY}},
        "trades": [equity_trade(name, dates)],
    }


def asians(count, scenarios, dates):
    job = equity("Asian put", scenarios, dates)
    puts = [job["trades"][0] | {"id": f"put{k}", "strike": 90 + 20 * k / count} for k in range(count)]
    return job | {"trades": puts}


def exotics(shares, count, scenarios, margined=0):
    """Four types of trade, of mixed sides, kinds and lives, in `margined` sets with their own terms."""
    draw, names = np.random.default_rng(0), [f"S{k}" for k in range(shares)]

    def trade(k):
        months = int(draw.integers(7, 13))
        own = equity_trade(FULL.equity_trades[k % 4], months) | {
            "id": f"t{k}",
            "underlying": names[k // 4 % shares],
        }
        own |= {"option": str(draw.choice(["call", "put"]))} if "option" in own else {}
        own |= {"kind": "down_and_in", "barrier": 75} if "kind" in own and draw.random() < 0.5 else {}
        end = {"end": months / 12, "count": months}
        lives = {"expiry": months / 12, "fixings": end, "observations": end, "payments": [months / 12]}
        return (
            own | {key: lives[key] for key in own.keys() & lives} | {"netting_set": f"n{k % (margined or 1)}"}
        )

    job = equity("call", scenarios, 12) | {"trades": list(map(trade, range(count)))}
    job["market"]["equities"] = {name: {"spot": SPOT} for name in names}
    job["scenarios"]["models"] = {
        name: {"type": "gbm", "volatility": draw.uniform(0.15, 0.35)} for name in names
    }
    job["scenarios"]["correlations"] = [[a, b, 0.3] for k, a in enumerate(names) for b in names[:k]]
    terms = [
        {"threshold": k % 7, "margin_period": f"{1 + k % 20}D", "flows": ["paid", "unpaid"][k % 3 == 0]}
        for k in range(margined)
    ]
    return job | {"netting_sets": {f"n{k}": {"collateral": own} for k, own in enumerate(terms)}}


def staggered_swaps(count):
    """Each starts on another day, and runs for up to five years."""
    return [swap(k / count, k / count + 1 + k % 5, name=f"swap{k}") for k in range(count)]


def swap(start, end, fixed_rate=CURVE, side="payer", name="trade"):
    terms = {"id": name, "type": "swap", "currency": "EUR", "side": side, "notional": 1e6}
    fixed, floating = ({"start": start, "end": end, "every": every} for every in ("1Y", "6M"))
    return terms | {"fixed_rate": fixed_rate, "fixed": fixed, "floating": floating}


def swaps(count, years):
    draw = np.random.default_rng(0)
    ends, strikes = draw.integers(2, years + 1, count), draw.uniform(0.02, 0.04, count).round(4)
    sides = draw.choice(["payer", "receiver"], count)
    terms = zip(ends.tolist(), strikes.tolist(), sides.tolist(), strict=True)
    return [swap(0, *own, name=f"swap{k}") for k, own in enumerate(terms)]


def bermudan(years):
    return swap(years // 2, years) | {"type": "swaption", "exercises": list(range(years // 2, years))}


def rates(trades, sizes):
    model = {"type": "hull_white", "mean_reversion": MEAN_REVERSION, "volatility": RATE_VOLATILITY}
    dates = {"end": sizes.years, "every": "3M"}
    return {
        "market": {"currency": "EUR", "curves": {"EUR": CURVE}},
        "scenarios": {"count": sizes.scenarios, "dates": dates, "models": {"EUR": model}},
        "trades": trades,
    }


def example(sizes, scenarios):
    """The shipped example; or a call, whose closed form is differentiated in seconds and not minutes."""
    if sizes.example is None:
        return equity("call", scenarios, sizes.dates)
    source = importlib.resources.files("jlsmc") / "_examples" / f"{sizes.example}.yaml"
    job = YAML(typ="safe").load(source.read_text("utf-8"))
    job["scenarios"]["count"] = scenarios
    return job
