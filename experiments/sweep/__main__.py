"""Is any random trade wrong, and does its run say so?"""

import numpy as np
import pandas as pd

from ..common import main, save_table
from . import cases, structured

COUNTS = {cases.black_scholes: 400, cases.gradient: 60, cases.heston: 24, cases.rates: 24}
COUNTS |= {structured.baskets: 60, structured.smile: 24, structured.jumps: 24}


def sweep(options):
    rows = []
    for family, count in COUNTS.items():
        draw = np.random.default_rng(1)
        found = pd.DataFrame([family(draw) for _ in range(1 if options.quick else count)])
        found.to_csv(options.out / f"sweep-{family.__name__}.csv", index=False, float_format="%.3g")
        worst = found.loc[found["gap %"].idxmax()]
        rows.append(
            {
                "family": family.__name__,
                "trades": len(found),
                "median gap %": found["gap %"].median(),
                "worst gap %": worst["gap %"],
                "worst trade": worst["trade"],
                "warned": found["warned"].sum(),
                "wrong and silent": (found["beyond its error"] & ~found["warned"]).sum(),
            }
        )
    save_table(options, "sweep", rows)


main(__doc__, sweep)
