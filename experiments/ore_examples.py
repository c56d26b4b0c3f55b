"""Open Source Risk Engine's own examples on both engines: what is read, how far the answers are apart, and
how long each engine takes. It needs `pip install open-source-risk-engine`, and a copy of ORE's `Examples`.

    python experiments/ore_examples.py Examples/Exposure/Input/ore_*.xml
    python experiments/ore_examples.py --exposure Examples/Exposure/Input/ore_swap.xml
    python experiments/ore_examples.py --time Examples/ExposureWithCollateral/Input/ore.xml
"""

import argparse
import csv
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import jlsmc

RUN_ORE = "import ORE, sys; p = ORE.Parameters(); p.fromFile(sys.argv[1]); ORE.OREApp(p, False).run()"
LINEAR = ("legs", "fra", "forward", "ndf")
SCENARIOS = 8192


def parameter(root: ElementTree.Element, name: str) -> ElementTree.Element:
    return root.findall(f"Setup/Parameter[@name='{name}']")[0]


def portfolio_of(master: Path) -> ElementTree.ElementTree:
    root = ElementTree.parse(master).getroot()
    if not root.findall("Setup/Parameter[@name='portfolioFile']"):
        return ElementTree.ElementTree(ElementTree.Element("Portfolio"))
    names = (str(parameter(root, name).text) for name in ("inputPath", "portfolioFile"))
    return ElementTree.parse(master.parents[1].joinpath(*names))


def supported(master: Path) -> tuple[list[str], list[str], str]:
    """The ids of all its trades and of those that are read, and why the folder is not, if it is not."""
    every = [trade.attrib["id"] for trade in portfolio_of(master).getroot().findall("Trade")]
    kept = every
    while True:
        try:
            jlsmc.read_ore(master, trades=kept)
            return every, kept, ""
        except jlsmc.JobError as error:
            named = "|".join(re.findall(r"(?:Trade|needed by) (.*)", str(error)))
            left = [name for name in kept if not re.search(rf"(^|[ |]){re.escape(name)}([ ,:)|]|$)", named)]
            if not left or left == kept:
                return every, [], error.problems[0].partition(", ")[2]
            kept = left


def theirs(master: Path, trades: list[str], exposure: bool) -> dict[str, list[dict[str, str]]]:
    """ORE's reports for some of the trades, from a master file that is otherwise the same."""
    tree = ElementTree.parse(master)
    root = tree.getroot()
    portfolio = portfolio_of(master)
    portfolio.getroot()[:] = [trade for trade in portfolio.getroot() if trade.get("id") in trades]
    for analytic in root.iter("Analytic"):
        if analytic.get("type") not in (("npv", "simulation", "xva") if exposure else ("npv",)):
            analytic.findall("Parameter[@name='active']")[0].text = "N"
    for name in root.findall("Analytics/Analytic[@type='npv']/Parameter[@name='outputFileName']"):
        name.text = "npv.csv"
    with tempfile.TemporaryDirectory() as scratch:
        portfolio.write(Path(scratch, "portfolio.xml"))
        parameter(root, "portfolioFile").text = str(Path(scratch, "portfolio.xml"))
        tree.write(Path(scratch, "ore.xml"))
        output = master.parents[1] / str(parameter(root, "outputPath").text)
        names = ("npv", "xva") if exposure else ("npv",)
        # ORE ends with status 0 after a failed analytic, and would leave an earlier run's report in place.
        for report in names:
            (output / f"{report}.csv").unlink(missing_ok=True)
        run_ore(Path(scratch, "ore.xml"), master.parents[1])
    return {name: list(csv.DictReader((output / f"{name}.csv").read_text().splitlines())) for name in names}


def run_ore(master: Path, folder: Path) -> None:
    subprocess.run([sys.executable, "-c", RUN_ORE, str(master)], cwd=folder, check=True, capture_output=True)


def gaps(master: Path, trades: list[str], exposure: bool) -> list[str]:
    """The widest of a linear trade in basis points of notional, and of an option and a CVA in percent."""
    reports = theirs(master, trades, exposure)
    job = jlsmc.read_ore(master, trades=trades)
    if exposure:
        job = replace(job, scenarios=replace(job.scenarios, count=SCENARIOS))
    else:
        job = replace(
            job, scenarios=replace(job.scenarios, dates=["1D"]), report=jlsmc.Report(by_trade=False)
        )
    result = jlsmc.run(job)
    linear, options, adjustments = [], [], []
    for row in reports["npv"]:
        parts = [trade for trade in job.trades if row["#TradeId"] in (trade.id, trade.id.rpartition("/")[0])]
        value = float(row["NPV(Base)"])
        gap = sum(result.trades[trade.id].npv for trade in parts) - value
        if value and all(trade.type in LINEAR for trade in parts):
            linear.append(1e4 * gap / float(row["Notional(Base)"]))
        elif value:
            # A premium may leave next to nothing of an option's value.
            premiums = sum(trade.premium.amount for trade in parts if trade.premium)
            options.append(100 * gap / max(abs(value), premiums))
        print(f"  {row['#TradeId']}: {value:,.2f} {gap:+,.2f}", file=sys.stderr)
    for row in reports.get("xva", ()):
        if not row["#TradeId"] and float(row["CVA"]):
            adjustments.append(100 * (result.netting_sets[row["NettingSetId"]].cva / float(row["CVA"]) - 1))
    return [f"{max(own, key=abs):+.2f}" if own else "" for own in (linear, options, adjustments)]


def seconds(master: Path) -> str:
    """Whole commands, on one machine, one after the other. The first of jlsmc's has an empty cache."""
    start = time.perf_counter()
    run_ore(master, master.parents[1])
    taken = [time.perf_counter() - start]
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "jlsmc", "run", str(master), "--out", f"{scratch}/out"]
        for _ in range(2):
            start = time.perf_counter()
            environment = os.environ | {"JLSMC_CACHE_DIR": f"{scratch}/cache"}
            subprocess.run(command, env=environment, check=True, capture_output=True)
            taken.append(time.perf_counter() - start)
    ore, first, second = taken
    return f"ORE {ore:.1f} s; jlsmc " + ", then ".join(f"{x:.1f} s ({x / ore:.3f})" for x in (first, second))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("masters", nargs="+", type=Path)
    parser.add_argument("--exposure", action="store_true", help="simulate too, and compare CVA")
    parser.add_argument("--time", action="store_true", help="only time the two engines")
    options = parser.parse_args()
    jlsmc.use_cache()
    warnings.simplefilter("ignore")
    for master in (path.absolute() for path in options.masters):
        name = f"{master.parents[1].name}/{master.name}"
        if options.time:
            print(f"{name}: {seconds(master)}")
            continue
        every, kept, reason = supported(master)
        cells = gaps(master, kept, options.exposure) if kept else ["", "", ""]
        print("|", " | ".join([name, f"{len(kept)} of {len(every)}", *cells, reason]), "|", flush=True)


if __name__ == "__main__":
    main()
