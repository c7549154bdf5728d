"""Error, cost and coverage of multilevel_sampling, each beside its target.

python -m benchmarks.estimation [--seeds 1000] [paper] [own] [hard] [options] [variants]
"""

import argparse
from pathlib import Path

from benchmarks import estimation_problems as problems
from benchmarks.estimation_problems import MEAN, PAPER, ROBUST, reference, score

OUT = Path(__file__).parent / "out"
ERROR, COVERAGE, COST, COST_95 = 1.2, 0.92, 1.25, 1.6

# Name: problem, statistic, and the Monte Carlo samples whose variance is the tolerance.
OWN = {
    "Call mean": (problems.CALL, MEAN, 10_000),
    "Call mean + 3 sigma": (problems.CALL, ROBUST, 10_000),
    "Diffusion mean": (problems.DIFFUSION, MEAN, 10_000),
    "Diffusion mean + 3 sigma": (problems.DIFFUSION, ROBUST, 10_000),
    "Oscillator mean + 3 sigma": (problems.OSCILLATOR, ROBUST, 10_000),
    "Series mean": (problems.SERIES, MEAN, 30_000),
}
HARD = {
    "Lognormal mean + 3 sigma": (problems.LOGNORMAL, ROBUST, 3000),
    "Digital mean": (problems.DIGITAL, MEAN, 2000),
    "Asset-or-nothing mean": (problems.ASSET_OR_NOTHING, MEAN, 2000),
}
WEIGHTED, SOBOL = {"weighted": True}, {"sample_type": "sobol"}
# Case, options, and the target for the mean cost if there is one.
OPTIONS = {
    "options": [
        ("Ishigami mean + 3 sigma", WEIGHTED | SOBOL, 45),
        ("P18 mean + 3 sigma", WEIGHTED, 40),
    ],
    "variants": [
        ("Ishigami mean + 3 sigma", WEIGHTED, None),
        ("Ishigami mean + 3 sigma", SOBOL, None),
        ("Ishigami mean + 3 sigma", {"sample_type": "lhs"}, None),
        ("Call mean", SOBOL, None),
        ("Diffusion mean", WEIGHTED, None),
        ("Diffusion mean", WEIGHTED | SOBOL, None),
    ],
}
DEFAULTS = {"paper": PAPER, "own": OWN, "hard": HARD}


def case_named(name):
    return PAPER[name] if name in PAPER else reference(*(OWN | HARD)[name])


def cells(*values):
    return "| " + " | ".join(map(str, values)) + " |"


def mark(value, met, digits=2):
    return f"{value:.{digits}f}" + ("" if met else " (missed)")


def truthfulness(found):
    return (
        mark(found.error, found.error <= ERROR),
        mark(found.coverage, found.coverage >= COVERAGE, 3),
    )


def default_table(names, seeds):
    targets = f"Error <= {ERROR}", f"Coverage >= {COVERAGE}", f"Cost <= {COST}", f"95% <= {COST_95}"
    yield cells("Case", "Least cost", *targets, "Rounds")
    yield cells(*["---"] * 7)
    for name in names:
        case = case_named(name)
        found = score(case, seeds)
        cost, tail = found.cost / case.least_cost, found.cost_95 / case.least_cost
        costs = mark(cost, cost <= COST), mark(tail, tail <= COST_95)
        yield cells(
            name, f"{case.least_cost:.1f}", *truthfulness(found), *costs, f"{found.rounds:.1f}"
        )


def options_table(rows, seeds):
    targets = f"Error <= {ERROR}", f"Coverage >= {COVERAGE}", "Mean cost", "Target"
    yield cells("Case", "Options", "Plain least cost", *targets)
    yield cells(*["---"] * 7)
    for name, options, most in rows:
        case = case_named(name)
        found = score(case, seeds, **options)
        words = ", ".join(key if value is True else value for key, value in options.items())
        cost = mark(found.cost, most is None or found.cost <= most, 1)
        yield cells(name, words, f"{case.least_cost:.1f}", *truthfulness(found), cost, most or "")


def publish(name, lines):
    """Print the lines as they come, and keep them in benchmarks/out/."""
    OUT.mkdir(exist_ok=True)
    with open(OUT / f"{name}.md", "w") as file:
        for line in lines:
            print(line, flush=True)
            print(line, file=file)
    print()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=[*DEFAULTS, *OPTIONS])
    parser.add_argument("--seeds", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(1, arguments.seeds + 1)
    for table in arguments.tables:
        if table in OPTIONS:
            publish(f"estimation_{table}", options_table(OPTIONS[table], seeds))
        elif table in DEFAULTS:
            publish(f"estimation_{table}", default_table(DEFAULTS[table], seeds))
        else:
            parser.error(f"there is no table '{table}'")


if __name__ == "__main__":
    main()
