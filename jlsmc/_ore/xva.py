"""The XVA analytic: netting sets with their collateral, credit and funding."""

import itertools

from . import words
from .credit import credit_of
from .folder import Entries
from .market import Market
from .nodes import Node
from .portfolio import Booked
from .simulation import Simulation

_HARMLESS = (
    *("active", "baseCurrency", "useXvaRunner", "cubeFile", "scenarioFile", "nettingSetCubeFile"),
    *("rawCubeOutputFile", "netCubeOutputFile", "exposureProfiles", "exposureProfilesByTrade"),
    *("marginalAllocationLimit", "collateralSpread", "flipViewBorrowingCurvePostfix", "generateCorrelations"),
    *("flipViewLendingCurvePostfix", "dvaName", "fvaBorrowingCurve", "fvaLendingCurve", "exerciseNextBreak"),
    *("csaFile", "collateralBalancesFile", "fullInitialCollateralisation", "calculationType"),
    "mporCashFlowMode",
)
_SIDES = ("theirs", "Receive"), ("ours", "Pay")
# These only add reports, or columns of them.
_NOT_COMPUTED = ("colva", "collateralFloor", "kva", "cvaSensi")


class Xva:
    def __init__(self, market: Market, simulation: Simulation, analytic: Node) -> None:
        self.market = market
        self.folder = market.folder
        self.simulation = simulation
        self.analytic = analytic

    def written(self, trades: list[Booked]) -> Entries:
        """The job's keys."""
        folder, analytic = self.folder, self.analytic
        found: Entries = {"netting_sets": self._netting_sets(trades)}
        if analytic.flag("dva") or (analytic.flag("fva") and analytic.find("dvaName")):
            name = analytic.child("dvaName")
            found["own_credit"] = folder.attempt(credit_of, folder, name.value, name)
        if analytic.flag("fva"):
            found["funding"] = folder.attempt(self._funding)
        found["report"] = {"pfe": [analytic.optional("quantile", words.number, 0.95)]}
        folder.attempt(self._check_settings)
        return found

    def _check_settings(self) -> None:
        analytic = self.analytic
        for name in filter(analytic.flag, _NOT_COMPUTED):
            self.folder.warn(analytic.child(name), "is not computed")
        if analytic.optional("allocationMethod", str, "None") != "None":
            self.folder.warn(
                analytic.child("allocationMethod"), "is not computed; see the job's report.allocation"
            )
        for name in ("dim", "mva", "flipViewXVA", "dynamicCredit", "firstMporCollateralAdjustment"):
            self.folder.attempt(analytic.only, name, words.flag, False)
        analytic.skip(*_HARMLESS, "cva", "dva", "fva")
        analytic.skip(
            *(node.tag for node in analytic.children if node.tag.startswith(("dim", "kva", "cvaSensi")))
        )
        analytic.check_read()

    def _funding(self) -> Entries:
        """Each spread is over the curve that discounts the reporting currency."""
        curves = self.market.curves
        discounting = curves.factors(self.market.own_curves[self.folder.currency])
        found: Entries = {"survival": True}
        for key, tag in (("borrow_spread", "fvaBorrowingCurve"), ("lend_spread", "fvaLendingCurve")):
            if (name := self.analytic.find(tag)) is not None:
                curve = curves.named(self.folder.entry("YieldCurves", [name.value], name))
                found[key] = curves.factors(curve).times(discounting, -1).written(self.folder.today)
        return found

    def _netting_sets(self, trades: list[Booked]) -> dict[str, Entries | None]:
        root = self.folder.document(self.analytic, "csaFile", "NettingSetDefinitions")
        definitions: dict[str, Node] = {}
        for node in root.all("NettingSet"):
            if definitions.setdefault(node.text("NettingSetId"), node) is not node:
                raise node.error("is defined twice")
        firsts: dict[str, Booked] = {}
        for trade in trades:
            first = firsts.setdefault(trade.netting_set, trade)
            if first.counterparty != trade.counterparty:
                problem = (
                    f"its netting set has another counterparty, {first.counterparty}, in an earlier trade"
                )
                self.folder.problems[trade.node.remark(problem)] = None
        return {
            name: self.folder.attempt(self._netting_set, own, definitions) for name, own in firsts.items()
        }

    def _netting_set(self, trade: Booked, definitions: dict[str, Node]) -> Entries:
        if (node := definitions.get(trade.netting_set)) is None:
            raise trade.node.error(f"its netting set, {trade.netting_set!r:.60}, is not in the csaFile")
        found: Entries = {}
        if self.analytic.flag("cva", True) or self.analytic.flag("fva"):
            found["counterparty"] = credit_of(self.folder, trade.counterparty, trade.node)
        if node.flag("ActiveCSAFlag"):
            details = node.child("CSADetails")
            found["collateral"] = self._collateral(details) | self._balance(trade.netting_set)
        node.skip("CSADetails", "RiskWeight", "CounterParty")
        node.check_read()
        return found

    def _collateral(self, details: Node) -> Entries:
        """What they post is what we receive."""
        details.one_of("CSACurrency", self.folder.currency)
        found: Entries = {
            key: {side: details.optional(f"{tag}{way}", words.number, 0.0) for side, way in _SIDES}
            for key, tag in (("threshold", "Threshold"), ("minimum_transfer", "MinimumTransferAmount"))
        }
        kind = details.one_of("Bilateral", "Bilateral", "CallOnly", "PostOnly")
        if kind != "Bilateral":
            found["threshold"]["ours" if kind == "CallOnly" else "theirs"] = "none"
        if (independent := details.find("IndependentAmount")) is not None:
            independent.one_of("IndependentAmountType", "FIXED")
            found["independent_amount"] = independent.optional("IndependentAmountHeld", words.number, 0.0)
        days = self.simulation.days
        step = max(words.days_between(*pair) for pair in itertools.pairwise(days[:3]))
        for node in details.all("MarginingFrequency", "*"):
            if round(365 * node.parsed(words.years)) > step:
                raise node.error("only calls at least as frequent as the exposure dates are supported")
        for node in details.all("*"):
            if node.tag.startswith("CollateralCompoundingSpread") and node.parsed(words.number):
                self.folder.warn(node, "collateral earns no interest between two calls")
        details.skip(
            "Index", "EligibleCollaterals", "ApplyInitialMargin", "InitialMarginType", "MarginingFrequency"
        )
        details.skip("CalculateIMAmount", "CalculateVMAmount", "NonExemptIMRegulations")
        found |= self._margin_period(details)
        details.check_read()
        return found

    def _margin_period(self, details: Node) -> Entries:
        period = details.get("MarginPeriodOfRisk", words.tenor)
        parameters = self.simulation.parameters
        if (lag := parameters.find("CloseOutLag")) is None:
            kind = self.analytic.one_of("calculationType", "Symmetric", "NoLag")
            self.analytic.one_of("mporCashFlowMode", "BothPay")
            return {"margin_period": period if kind == "Symmetric" else 0}
        self.analytic.child("calculationType")
        self.analytic.one_of("calculationType", "NoLag")
        flows = self.analytic.one_of("mporCashFlowMode", "NonePay", "BothPay")
        is_sticky = parameters.one_of("MporMode", "StickyDate", "ActualDate") == "StickyDate"
        self.folder.warn(lag, "each exposure date is that of a close-out, and not of the default before it")
        is_paid = flows == "BothPay" and not is_sticky
        return {"margin_period": lag.parsed(words.tenor), "flows": "paid" if is_paid else "unpaid"}

    def _balance(self, netting_set: str) -> Entries:
        if self.analytic.find("collateralBalancesFile") is not None:
            root = self.folder.document(self.analytic, "collateralBalancesFile", "CollateralBalances")
            for node in root.all("CollateralBalance"):
                if node.text("NettingSetId") == netting_set:
                    node.one_of("Currency", self.folder.currency)
                    node.only("InitialMargin", words.number, 0.0)
                    balance = node.optional("VariationMargin", words.number, 0.0)
                    node.check_read()
                    return {"balance": balance}
        return {} if self.analytic.flag("fullInitialCollateralisation") else {"balance": 0}
