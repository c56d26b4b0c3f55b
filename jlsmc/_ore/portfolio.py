"""The portfolio's trades, each with its netting set and its counterparty."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .. import _limits
from .._errors import JobError, listed, suggest
from . import ranges, rate_trades, spot_trades
from .deal import Deal
from .folder import Entries, Folder
from .nodes import Node, read_xml
from .pricing import PricingModels
from .schedules import dates_of

# The additional fields that ORE's pricing reads.
_PRICING_FIELDS = ("discount_curve", "security_spread", "pricing_product_type")
_ON_ANY_SPOT = {
    "Option": spot_trades.vanilla,
    "DigitalOption": spot_trades.digital,
    "BarrierOption": spot_trades.barrier_option,
    "DoubleBarrierOption": spot_trades.barrier_option,
    "EuropeanBarrierOption": spot_trades.european_barrier,
    "TouchOption": spot_trades.touch,
    "DoubleTouchOption": spot_trades.touch,
    "AsianOption": spot_trades.asian,
    "Accumulator": ranges.accumulator,
    "TaRF": ranges.tarf,
}
READERS: dict[str, Callable[[PricingModels, Node], Deal]] = {
    "Swap": rate_trades.swap,
    "CrossCurrencySwap": rate_trades.swap,
    "ForwardRateAgreement": rate_trades.fra,
    "CapFloor": rate_trades.cap_floor,
    "Swaption": rate_trades.swaption,
    "CallableSwap": rate_trades.callable_swap,
    "FxForward": spot_trades.fx_forward,
    "FxSwap": spot_trades.fx_swap,
    "EquityForward": spot_trades.equity_forward,
    **{asset + name: read for asset in ("Fx", "Equity") for name, read in _ON_ANY_SPOT.items()},
}


class Booked(NamedTuple):
    """One of ORE's trades. `trades` are the job's."""

    node: Node
    deal: Deal
    trades: list[Entries]
    netting_set: str
    counterparty: str


def trade_nodes(folder: Folder, wanted: Sequence[str] | None) -> dict[str, Node]:
    found: dict[str, Node] = {}
    for path in folder.paths(folder.setup, "portfolioFile"):
        for node in read_xml(path, "Portfolio").all("*"):
            name = node.attributes.get("id", "")
            if node.tag != "Trade":
                folder.problems[node.remark("is not a Trade")] = None
            elif not name or found.setdefault(name, node) is not node:
                folder.problems[node.remark("needs an id that no other trade has")] = None
    if len(wanted or found) > _limits.TRADES:
        raise JobError(f"trades: a job may have at most {_limits.TRADES:,}, not {len(wanted or found):,}")
    if wanted is None:
        return found
    if unknown := [name for name in wanted if name not in found]:
        raise JobError(
            *(f"trades: {x!r:.60} is not in the portfolio; {suggest(str(x), found)}" for x in unknown)
        )
    return {name: found[name] for name in wanted}


def read_trades(models: PricingModels, nodes: dict[str, Node]) -> dict[str, Booked]:
    """Those that can be read. A problem of the market is told once, with the trades that need that part."""
    found = {}
    needing: dict[str, list[str]] = {}
    for name, node in nodes.items():
        try:
            found[name] = _booked(models, name, node)
        except JobError as error:
            for problem in error.problems:
                needing.setdefault(problem, []).append(name)
        if len(needing) >= _limits.PROBLEMS:
            break
    for problem, names in needing.items():
        is_own = f", Trade {names[0]:.100}" in problem
        models.folder.problems[problem if is_own else f"{problem}; it is needed by {listed(names)}"] = None
    return found


def _booked(models: PricingModels, name: str, node: Node) -> Booked:
    kind = node.text("TradeType")
    if kind not in READERS:
        raise node.child("TradeType").error(f"{kind!r:.60} is not supported")
    envelope = node.child("Envelope")
    counterparty = envelope.optional("CounterParty", str, "")
    netting_set = envelope.optional("NettingSetId", str, counterparty or "default")
    for field in envelope.all("AdditionalFields", "*"):
        if field.tag in _PRICING_FIELDS:
            raise field.error("is not supported")
    envelope.skip("AdditionalFields", "PortfolioIds")
    data = node.find(f"{kind}Data") or node.child(
        "SwapData" if kind == "CrossCurrencySwap" else f"{kind}Data"
    )
    with data.blamed():
        deal = READERS[kind](models, data)
    common = {"netting_set": netting_set} | _break_date(models.folder, node, deal)
    node.check_read()
    trades = [{"id": f"{name}/{part}" if part else name} | own | common for part, own in deal.parts.items()]
    return Booked(node, deal, trades, netting_set, counterparty)


def _break_date(folder: Folder, node: Node, deal: Deal) -> Entries:
    xva = folder.active("xva")
    days: list[str] = []
    if xva is not None and xva.flag("exerciseNextBreak"):
        for action in node.all("TradeActions", "TradeAction"):
            if (action.text("Type"), action.text("Owner")) == ("Break", "Mutual"):
                days += dates_of(folder, action.child("Schedule")).days
    node.skip("TradeActions")
    days = [day for day in days if folder.today < day < deal.maturity]
    return {"break_date": min(days)} if days else {}
