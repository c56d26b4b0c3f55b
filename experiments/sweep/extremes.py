"""Is any random trade wrong where distributions are wide, lives are long, or the underlying is a basket?"""

import numpy as np
import pandas as pd

from ..common import main, save_table
from . import cases, structured

COUNTS = {cases.black_scholes: 400, cases.gradient: 60, cases.rates: 24, structured.baskets: 60}


def extremes(options):
    rows = []
    for family, count in COUNTS.items():
        draw = np.random.default_rng(1)
        found = pd.DataFrame([family(draw) for _ in range(1 if options.quick else count)])
        found.to_csv(options.out / f"extremes-{family.__name__}.csv", index=False, float_format="%.3g")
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
    save_table(options, "extremes", rows)


main(__doc__, extremes)
