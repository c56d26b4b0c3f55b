"""The XVA analytic: netting sets with their collateral, credit and funding."""

import itertools

from . import netting, words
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
        found: Entries = {"netting_sets": netting.netting_sets(folder, analytic, trades, self._netting_set)}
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

    def _netting_set(self, trade: Booked, details: Node | None) -> Entries:
        found: Entries = {}
        if self.analytic.flag("cva", True) or self.analytic.flag("fva"):
            credit = credit_of(self.folder, trade.counterparty, trade.node)
            found["counterparty"] = credit | {"name": trade.counterparty}
        if details is not None:
            found["collateral"] = self._collateral(details) | self._balance(trade.netting_set)
        return found

    def _collateral(self, details: Node) -> Entries:
        found = netting.amounts(self.folder, details)
        days = self.simulation.days
        step = max(words.days_between(*pair) for pair in itertools.pairwise(days[:3]))
        for node in details.all("MarginingFrequency", "*"):
            if round(365 * node.parsed(words.years)) > step:
                raise node.error("only calls at least as frequent as the exposure dates are supported")
        for node in details.all("*"):
            if node.tag.startswith("CollateralCompoundingSpread") and node.parsed(words.number):
                self.folder.warn(node, "is left out; collateral earns the scenario's rate with no spread")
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
        balance = netting.variation_margin(self.folder, self.analytic, netting_set)
        if balance is None and self.analytic.flag("fullInitialCollateralisation"):
            return {}
        return {"balance": balance or 0}
