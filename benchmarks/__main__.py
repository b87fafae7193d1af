import os
import platform
import sys
from importlib import import_module

PARTS = ("step", "loop", "settled", "memory", "startup", "sweep")
ONLY_WHEN_NAMED = (
    "regulated",
    "regulated_year",
    "drift",
    "accuracy",
    "uncertainty",
    "limits",
    "equilibrium",
    "unbalanced",
    "meters",
    "field",
    "harm",
    "stepping",
    "curtailment",
    "capacity",
    "studies",
)


def main(parts: list[str]) -> int:
    if unknown := set(parts) - {*PARTS, *ONLY_WHEN_NAMED}:
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(PARTS + ONLY_WHEN_NAMED)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for every contender; threads only slow matrices this small
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print("Each figure is the median of interleaved rounds, or of seeds, with their lowest and highest in brackets.")
    missed = 0
    for part in parts or PARTS:
        print(f"\n{part}")
        for finding in import_module(f"benchmarks.{part}").measure():
            print(f"  {finding}", flush=True)
            missed += not finding.met
    print(f"\n{missed} targets missed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
