"""The Schäfer-Turek benchmark 2D-3, resolved well enough to meet its published drag and lift.

python benchmarks/cylinder.py [--k 3] [--sides 48] [--rows 10] [--dt 0.008] [--short]
"""

from __future__ import annotations

import argparse
import runpy
from pathlib import Path

from open_tasks import DRAG, LIFT


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--k", type=int, default=3)
    parser.add_argument("--sides", type=int, default=48, help="of the polygon that stands for the cylinder")
    parser.add_argument("--rows", type=int, default=10, help="of cells across the channel")
    parser.add_argument("--dt", type=float, default=0.008)
    parser.add_argument("--short", action="store_true", help="coarsely, only to check that it runs")
    settings = vars(parser.parse_args())
    if short := settings.pop("short"):
        settings = {"k": 1, "sides": 12, "rows": 5, "dt": 0.1}
    example = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "run_unsteady_flow_hho.py"))
    times, drag, lift, flow = example["simulate"](**settings)
    example["report"](times, drag, lift, flow)
    errors = drag.max() / DRAG - 1, lift.max() / LIFT - 1
    print(f"The drag is off by {errors[0]:+.2%} (0.5% allowed), and the lift by {errors[1]:+.2%} (3% allowed).")
    return int(not short and (abs(errors[0]) > 0.005 or abs(errors[1]) > 0.03))


if __name__ == "__main__":
    raise SystemExit(main())
