"""How the time and the memory of a whole run grow with the points, the terms and the unknowns."""

from collections.abc import Iterator

from timing import print_table, run_paper

MILLION = ("domain.cells=1001", "rule.points=61")
RUNS = {
    "the paper's problem, n = 1009": (),
    "10× the points": ("rule.points=10091",),
    "10× the terms": ("field.terms=1000",),
    "10× the unknowns": ("domain.cells=403",),
    "10⁶ unknowns, n = 61": MILLION,
}
CUBE = ("domain.shape=cube", "domain.cells=47", "quantities.probe=none", "rule.points=17")
LOGNORMAL = (
    *("domain.cells=1001", "field.model=lognormal", "field.mean=none", "field.median=1"),
    *("rule.kind=none", "rule.points=8", "rule.shifts=2"),
)


def rows() -> Iterator[list[str]]:
    """Yield each run's figures, and their ratios to those of the first."""
    run_paper("growth", "rule.points=17")  # compiles
    first: list[float] = []
    for name, settings in RUNS.items():
        _, megabytes, result = run_paper("growth", "rule.points=1009", *settings)
        timings = result["timings"]
        figures = [timings["setup"], timings["rule"], timings["sampling"], megabytes]
        first = first or figures
        cells = [
            f"{a:,.{0 if a > 99 else 2}f} ({a / b:.1f}×)"
            for a, b in zip(figures, first, strict=True)
        ]
        yield [name, result["solver"]["preconditioner"], *cells]


if __name__ == "__main__":
    print_table(["run", "preconditioner", "set-up, s", "CBC, s", "solves, s", "peak MB"], rows())
    for budget in ("none", "1 GB"):
        _, peak, result = run_paper("growth", *CUBE, f"solver.memory={budget}")
        chosen = result["solver"]["preconditioner"]
        print(f"A cube of 47³ cells with solver.memory = {budget}: {chosen}, {peak:.0f} MB.")
    _, peak, result = run_paper("growth", *LOGNORMAL, "solver.memory=4 GB")
    chosen = result["solver"]["preconditioner"]
    print(f"A lognormal field on 10⁶ unknowns with solver.memory = 4 GB: {chosen}, {peak:.0f} MB.")
    peak = max(run_paper("growth", ranks=2)[1] for _ in range(2))
    print(f"The paper's problem with n = 4001 on two ranks: {peak:.0f} MB on the larger.")
