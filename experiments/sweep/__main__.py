"""Under every model, is any random trade's value, exposure or derivative outside its errors?"""

import concurrent.futures
import itertools
import multiprocessing

import pandas as pd

from ..common import main, save_table
from .pairs import CALLS, COLUMNS, FAMILIES, TRADES, sweep, trades_of

MODELS = [name for members in FAMILIES.values() for name in members]
# The columns that tell one call of the engine from another.
CALL = ["model", "trade", "seed", "draw", "call"]
# A pair that has a formula, and so compiles quickly.
QUICK = {"models": ["gbm"], "trades": ["european"], "draws": 1, "calls": ["run", "price"]}
FULL = {"models": MODELS, "trades": list(TRADES), "draws": 3, "calls": list(CALLS)}


def arguments(parser):
    parser.add_argument("--models", nargs="+", choices=MODELS, metavar="NAME", help=", ".join(MODELS))
    parser.add_argument("--trades", nargs="+", choices=TRADES, metavar="NAME", help=", ".join(TRADES))
    parser.add_argument("--calls", nargs="+", choices=CALLS, help="`run`, `price`, and `grad` of `price`")
    parser.add_argument("--draws", type=int, help=f"for each pair (default: {FULL['draws']})")
    parser.add_argument("--seed", type=int, default=1, help="the next one swaps the precisions (default: 1)")


def summary(name, table):
    """The shares within two combined errors are of `run`, since only it states the errors of all three."""
    run = table[table["call"].eq("run") & table["quantity"].notna()]
    covered = 100 * (run["gap in errors"].abs() <= 2)
    derivative = run["derivative to"].notna()
    calls = table.drop_duplicates(CALL)
    return {
        "model": name,
        "comparisons": table["quantity"].count(),
        "EE %": covered[~derivative & run["quantity"].eq("discounted_ee")].mean(),
        "PFE %": covered[run["quantity"].eq("pfe")].mean(),
        "derivatives %": covered[derivative].mean(),
        "worst gap in errors": table["gap in errors"].abs().max(),
        "worst gap %": table["gap %"].abs().max(),
        "wrong": table["wrong"].eq(True).sum(),
        **calls[["warned", "refused", "crashed"]].count(),
        "CPU seconds": calls["CPU seconds"].sum(),
    }


def _work(family, chosen, done):
    """Each model, trade and draw that is wanted, with those of its calls that are not `done`."""
    names = trades_of(family)
    # Trades of one precision follow each other, while the programs that they share are still kept.
    trades = [name for name in names[::2] + names[1::2] if name in chosen["trades"]]
    models = [name for name in FAMILIES[family] if name in chosen["models"]]
    for trade, model, index in itertools.product(trades, models, range(chosen["draws"])):
        # `grad` compiles again for a put after a call, so only the first draw takes it.
        calls = [call for call in chosen["calls"] if call != "grad" or index == 0]
        if calls := [call for call in calls if (model, trade, chosen["seed"], index, call) not in done]:
            yield model, trade, index, calls


def pairs(options):
    given = {name: value for name, value in vars(options.own).items() if value is not None}
    chosen = (QUICK if options.quick else FULL) | given
    path = options.out / "sweep-comparisons.csv"
    if not (options.reuse and path.exists()):
        pd.DataFrame(columns=COLUMNS).to_csv(path, index=False)
    done = set(pd.read_csv(path)[CALL].itertuples(index=False, name=None))
    seconds = 0
    for family in FAMILIES:
        if work := list(_work(family, chosen, done)):
            # Each family has a process of its own, which frees its compiled programs when it ends.
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                seconds += process.submit(sweep, work, chosen["seed"], path).result()
    table = pd.read_csv(path)
    by_model = [summary(name, part) for name, part in table.groupby("model", sort=False)]
    save_table(options, "sweep", [*by_model, summary("all", table)])
    print(f"{seconds:.0f} CPU seconds in the families' processes")


main(__doc__, pairs, arguments=arguments)
