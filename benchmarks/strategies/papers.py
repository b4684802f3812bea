"""Rerun the experiments of the papers, print their tables and redraw their figures."""

import argparse
import warnings

from common import print_machine
from strategies import paper_gao_absil, paper_schneider_uschmajew, paper_zhou
from threadpoolctl import threadpool_limits

PAPERS = {
    "zhou": paper_zhou,
    "gao-absil": paper_gao_absil,
    "schneider-uschmajew": paper_schneider_uschmajew,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PAPERS, help="one paper")
    parser.add_argument(
        "--full", action="store_true", help="the largest sizes and all runs"
    )
    parser.add_argument(
        "--file", help="a MovieLens 100K or 1M ratings file, for section 4.5"
    )
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*too few to determine")
    print_machine()
    # The built-in problems run with one BLAS thread, so every method does.
    with threadpool_limits(1, "blas"):
        for name in [options.only] if options.only else PAPERS:
            PAPERS[name].main(options)
