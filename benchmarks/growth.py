"""How the time and the memory of a run grow with the points, terms, unknowns and ranks."""

from timing import print_table, run_paper

BASE = ("rule.kind=none", "rule.points=127", "rule.shifts=2")
TENFOLD = {
    "points": "rule.points=1277",
    "terms": "field.terms=1000",
    "unknowns": "domain.cells=403",
}
MODELS = ("periodic", "affine", "lognormal", "logperiodic", "loguniform")
MILLION = ("domain.cells=1001", "rule.points=8", "solver.memory=4 GB")


def model(name: str) -> tuple[str, ...]:
    """Return the settings that give the paper's modes to a field model."""
    centre = ("field.mean=none", "field.median=1") if name.startswith("log") else ()
    return *BASE, f"field.model={name}", *centre


def cost(*settings: str) -> tuple[float, float]:
    """Return the seconds of set-up, the search and the solves, and the peak MB."""
    _, megabytes, result = run_paper("growth", *settings)
    return sum(result["timings"].values()), megabytes


def warm_cost(*settings: str) -> tuple[float, float]:
    """Return the cost of a second run: a first may compile, or wait for a host to map memory."""
    cost(*settings)
    return cost(*settings)


def row(name: str) -> list[str]:
    """Return a model's figures, and their ratios with ten times as much of each size."""
    seconds, megabytes = warm_cost(*model(name))
    grown = (warm_cost(*model(name), setting) for setting in TENFOLD.values())
    ratios = (f"{s / seconds:.1f}×, {m / megabytes:.1f}×" for s, m in grown)
    return [name, f"{seconds:.2f} s, {megabytes:.0f} MB", *ratios]


def ranks() -> None:
    """Print the largest rank's peak memory, and whether the results are those of one rank."""
    for name in ("periodic", "lognormal"):
        settings = *model(name), "rule.points=1009"
        runs = {n: run_paper("growth", *settings, ranks=n) for n in (1, 2, 32)}
        same = all(run[2]["quantities"] == runs[1][2]["quantities"] for run in runs.values())
        peaks = ", ".join(f"{run[1]:.0f} MB on {n}" for n, run in runs.items())
        print(f"{name}: {peaks} ranks, with {'the same' if same else 'DIFFERENT'} bits.")


if __name__ == "__main__":
    print_table(["model", "254 solves", *(f"10× the {size}" for size in TENFOLD)], map(row, MODELS))
    for name in ("periodic", "lognormal"):
        seconds, peak = cost(*model(name), *MILLION)
        print(f"{name}, 10⁶ unknowns, solver.memory = 4 GB: {seconds:.0f} s, {peak:.0f} MB.")
    ranks()
