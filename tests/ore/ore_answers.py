"""Writes `answers.json`, by running Open Source Risk Engine itself: `pip install open-source-risk-engine`."""

import contextlib
import csv
import json
import tempfile
from pathlib import Path

import ore_books as books


def reports(*arguments, **options):
    import ORE

    with tempfile.TemporaryDirectory() as root, contextlib.chdir(root):
        parameters = ORE.Parameters()
        parameters.fromFile(str(books.folder(Path(root), *arguments, **options)))
        ORE.OREApp(parameters, False).run()
        # A failed run returns as usual, and only its log tells.
        assert "ALERT" not in Path("Output/log.txt").read_text()
        return {
            path.stem: list(csv.DictReader(path.read_text().splitlines()))
            for path in Path("Output").glob("*.csv")
        }


if __name__ == "__main__":
    today = reports(books.LINEAR, simulated=False)["npv"]
    today += reports(books.BY_FORMULA | books.BY_SIMULATION, simulated=False, **books.NO_SPOT_LAG)["npv"]
    exposed = {name: books.TRADES[name] for name in books.EXPOSED}
    future = reports(exposed, books.EXPOSED, simulation=("4096", "16384"))
    kept = "npv", "xva", "exposure_nettingset_OPEN", "exposure_nettingset_SECURED", "exposure_trade_swap"
    answers = {
        "npv": {row["#TradeId"]: float(row["NPV(Base)"]) for row in today},
        "reports": {
            name: [",".join(future[name][0]), *(",".join(x.values()) for x in future[name])] for name in kept
        },
    }
    Path(__file__).with_name("answers.json").write_text(json.dumps(answers, indent=1) + "\n")
