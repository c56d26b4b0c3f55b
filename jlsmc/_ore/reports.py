"""A result as ORE's reports: `npv.csv`, `xva.csv`, and an exposure report for each trade and netting set.

As in ORE, every profile is of values that are divided by their scenario's numeraire.
"""

import csv
import dataclasses
import os
import urllib.parse
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .. import _calendars
from .._api.result import Result
from .._api.stages import net
from .._errors import JobError
from .._job import Job
from .._measures.agreements import NettingSet
from .._output.staging import publish, staging
from .._result import Cube, Measures
from . import words
from .job import Translation

Cell: TypeAlias = str | float | None
Profile: TypeAlias = Float[np.ndarray, " dates"]

_BASEL = "BaselEE,BaselEEE,TimeWeightedBaselEPE,TimeWeightedBaselEEPE"
_HEADERS = {
    "npv": "#TradeId,TradeType,Maturity,MaturityTime,NPV,NpvCurrency,NPV(Base),BaseCurrency,Notional,"
    "NotionalCurrency,Notional(Base),NettingSet,CounterParty",
    "xva": "#TradeId,NettingSetId,CVA,DVA,FBA,FCA,FBAexOwnSP,FCAexOwnSP,FBAexAllSP,FCAexAllSP,COLVA,MVA,"
    "OurKVACCR,TheirKVACCR,OurKVACVA,TheirKVACVA,CollateralFloor,AllocatedCVA,AllocatedDVA,AllocationMethod,"
    "BaselEPE,BaselEEPE",
    "exposure_trade": f"#TradeId,Date,Time,EPE,ENE,AllocatedEPE,AllocatedENE,PFE,{_BASEL}",
    "exposure_nettingset": f"#NettingSet,Date,Time,EPE,ENE,PFE,ExpectedCollateral,{_BASEL}",
}
# The columns of xva.csv between FCA and BaselEPE.
_NOT_COMPUTED = 14
# ORE's one-year averages take in a date that a holiday has moved by up to four days.
_BASEL_YEAR = "1Y4D"


def _file(kind: str, name: str = "") -> str:
    return f"{kind}_{urllib.parse.quote(name, safe=' +=@(),')}.csv" if name else f"{kind}.csv"


def _files(translation: Translation) -> dict[str, str]:
    """Each one's kind, by its name."""
    found = {_file("npv"): "npv"}
    if translation.market.folder.simulation is not None:
        found[_file("xva")] = "xva"
        for name, own in translation.booked.items():
            found[_file("exposure_trade", name)] = "exposure_trade"
            found[_file("exposure_nettingset", own.netting_set)] = "exposure_nettingset"
    return found


def check_reports(translation: Translation, folder: Path) -> None:
    """As ORE does, a run replaces the reports of the run before. It replaces no other file."""
    for name, kind in _files(translation).items():
        path = folder / name
        if len(name) > 255:
            raise JobError(f"--ore-reports: {name:.60}... is too long for the name of a file")
        if os.path.lexists(path):
            opening = ",".join(_HEADERS[kind].split(",")[:2]).encode()
            if not path.is_file() or not path.read_bytes().startswith(opening):
                raise JobError(f"--ore-reports: {path} is not one of ORE's reports, so it is not replaced")


def write_reports(translation: Translation, result: Result, folder: Path) -> None:
    """`result` has its cube."""
    check_reports(translation, folder)
    kinds = _files(translation)
    with staging(folder) as stage:
        for name, rows in _Reports(translation, result).all():
            with (stage / name).open("w", encoding="utf-8", newline="") as file:
                file.write(_HEADERS[kinds[name]] + "\n")
                csv.writer(file, lineterminator="\n").writerows(map(_written, row) for row in rows)
        publish(stage, folder, list(kinds))


def _written(cell: Cell) -> str:
    """A name that a spreadsheet would run gets an apostrophe."""
    if isinstance(cell, str):
        return "'" * cell.startswith(("=", "+", "-", "@", "\t", "\r")) + cell
    return "#N/A" if cell is None else f"{float(cell):z.6f}"


class _Reports:
    def __init__(self, translation: Translation, result: Result) -> None:
        assert result.cube is not None and result.job is not None
        self.booked = translation.booked
        self.market = translation.market
        self.today = self.market.folder.today
        self.result = result
        self.cube: Cube = result.cube
        self.job: Job = result.job
        elapsed = np.rint(365 * np.asarray(result.times)).astype(int)
        self.days = [words.days_after(self.today, day) for day in elapsed.tolist()]
        self.times = np.array([self._time(day) for day in self.days])
        curve = self.market.own_curves[result.currency]
        self.discounts = np.exp(self.market.curves.factors(curve).at(elapsed))

    def _time(self, day: str) -> float:
        return _calendars.year_fraction("ACT/ACT", self.today, day)

    def all(self) -> Iterator[tuple[str, Iterable[Iterable[Cell]]]]:
        yield _file("npv"), [self._npv(x) for x, own in self.booked.items() if own.deal.maturity > self.today]
        if self.market.folder.simulation is None:
            return
        sets, trades = self._deflated_sets(), self._trades_alone()
        xva: list[list[Cell]] = []
        for set_name, deflated in sets.items():
            own = self.result.netting_sets[set_name]
            members = [name for name, trade in self.booked.items() if trade.netting_set == set_name]
            basel = self._basel(own, max(self.booked[name].deal.maturity for name in members))
            mean = np.mean(self.cube.netted[set_name]["value"] / self.cube.numeraire, 1)
            collateral = mean - (own.discounted_ee - own.discounted_ene)  # type: ignore[operator]
            columns = own.discounted_ee, own.discounted_ene, _pfe(deflated), collateral, *basel
            yield _file("exposure_nettingset", set_name), self._rows(set_name, columns)
            xva.append(self._xva("", set_name, own, basel))
            for name in members:
                own = trades[name]
                basel = self._basel(own, self.booked[name].deal.maturity)
                columns = own.discounted_ee, own.discounted_ene, None, None, _pfe(own), *basel
                yield _file("exposure_trade", name), self._rows(name, columns)
                xva.append(self._xva(name, set_name, own, basel))
        yield _file("xva"), xva

    def _npv(self, name: str) -> list[Cell]:
        node, deal, trades, netting_set, counterparty = self.booked[name]
        value = float(np.sum([np.asarray(self.result.trades[trade["id"]].npv) for trade in trades]))
        counted_in = deal.notional_currency or deal.currency
        return [
            *(name, node.text("TradeType"), deal.maturity, self._time(deal.maturity)),
            *(value / self._price_of(deal.currency), deal.currency, value, self.result.currency),
            *(
                deal.notional,
                counted_in,
                deal.notional * self._price_of(counted_in),
                netting_set,
                counterparty,
            ),
        ]

    def _price_of(self, currency: str) -> float:
        """Today, in the reporting currency."""
        if (pair := self.market.pairs.get(currency)) is None:
            return 1.0
        return float(self.cube.factors["".join(pair)][0, 0]) ** (1 if pair[0] == currency else -1)

    def _netted(
        self, job: Job, values: dict[str, dict[str, Float[np.ndarray, "dates scenarios"]]]
    ) -> dict[str, Measures]:
        numeraire = self.cube.numeraire
        deflated = {
            name: {kind: own / numeraire for kind, own in parts.items()} for name, parts in values.items()
        }
        return net(job, dataclasses.replace(self.cube, netted=deflated, numeraire=np.ones_like(numeraire)))  # type: ignore[arg-type]

    def _deflated_sets(self) -> dict[str, Measures]:
        return self._netted(self.job, self.cube.netted)  # type: ignore[arg-type]

    def _trades_alone(self) -> dict[str, Measures]:
        """Each of ORE's trades as a netting set of its own, without collateral."""
        owners = {trade["id"]: name for name, own in self.booked.items() for trade in own.trades}
        trades = [dataclasses.replace(trade, netting_set=owners[trade.id]) for trade in self.job.trades]
        sets = {
            name: NettingSet(self.job.netting_sets.get(own.netting_set, NettingSet()).counterparty)
            for name, own in self.booked.items()
        }
        values = {
            name: {"value": np.sum([self.cube.values[trade["id"]] for trade in own.trades], 0)}
            for name, own in self.booked.items()
        }
        return self._netted(dataclasses.replace(self.job, trades=tuple(trades), netting_sets=sets), values)

    def _basel(self, measures: Measures, maturity: str) -> list[Profile]:
        """EE, effective EE, and their means up to each date. Those are 0 after the maturity, as ORE's are."""
        exposure = np.asarray(measures.discounted_ee) / self.discounts
        profiles = [exposure, np.maximum.accumulate(exposure)]
        steps, is_alive = np.diff(self.times), np.array(self.days[1:]) <= maturity
        return profiles + [
            np.append(x[0], is_alive * np.cumsum(x[1:] * steps) / self.times[1:]) for x in profiles
        ]

    def _xva(self, trade: str, netting_set: str, measures: Measures, basel: list[Profile]) -> list[Cell]:
        year = np.array(self.days) <= _calendars.advance(self.today, _BASEL_YEAR)
        last = max(np.flatnonzero(year & (basel[3] > 0)), default=0)
        adjustments = (getattr(measures, name) for name in ("cva", "dva", "fba", "fca"))
        known = [None if value is None else float(value) for value in adjustments]
        return [trade, netting_set, *known, *[None] * _NOT_COMPUTED, basel[2][last], basel[3][last]]

    def _rows(self, name: str, columns: Iterable[object]) -> Iterator[list[Cell]]:
        table = [[None] * len(self.days) if own is None else np.asarray(own).tolist() for own in columns]
        for day, time, *cells in zip(self.days, self.times.tolist(), *table, strict=True):
            yield [name, day, time, *cells]


def _pfe(measures: Measures) -> Profile:
    assert measures.pfe is not None
    return np.asarray(next(iter(measures.pfe.values())))
