"""Time, memory and error of jlsmc and its peers, as Markdown tables. Run it on an idle machine."""

import argparse
import sys
import time
from pathlib import Path


def main():
    if not __package__:
        sys.path[0] = str(Path(__file__).resolve().parents[2])
    from experiments.benchmark import cases, jobs, page, sections

    parser = argparse.ArgumentParser(prog="python experiments/benchmark", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version, which only shows that it runs")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=sections.ALL,
        default=[name for name in sections.ALL if name != "device"],
        metavar="SECTION",
        help=f"any of {', '.join(sections.ALL)}; `device`, for a GPU or a TPU, runs only if it is named",
    )
    options = parser.parse_args()
    page.header(options.quick)
    for name in options.only:
        page.text(f"## {name.title()}")
        start, known = time.perf_counter(), len(cases.failures)
        cases.attempt(name, sections.ALL[name], jobs.QUICK if options.quick else jobs.FULL)
        for failure in cases.failures[known:]:
            page.text(f"**Failed:** {failure}")
        print(f"\n{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return 1 if cases.failures else 0


sys.exit(main())
