"""Rules for the affine model: what the tent and the scaling of b_j gain, and what points cost.

The problem is −(a u′)′ = 1 on (0, 1) with a = 2 + c Σ y_j j⁻² sin(jπx), whose ∫u has a closed form.
"""

import argparse
import time
from dataclasses import replace

import numpy as np

from puq_hpc.fields.laws import AFFINE
from puq_hpc.rules.construction import design_rule
from puq_hpc.rules.searches import LARGEST_SUM
from puq_hpc.rules.spec import RuleSpec

X, J = (np.arange(64) + 0.5) / 64, np.arange(1.0, 41)[:, None]


def estimates(rule, modes):
    means = []
    for copy in range(rule.copies):
        inverse = 1 / (2 + rule.points(copy, range(rule.n)) @ modes)
        m0, m1, m2 = (inverse @ X**k / len(X) for k in range(3))
        means.append(np.mean(m2 - m1**2 / m0))
    return np.array(means)


def errors(c, degrees):
    """Return each rule's relative error: the RMS over 8 shifts, then the geometric mean over n."""
    modes = c * J**-2 * np.sin(J * np.pi * X)
    b = np.abs(modes).max(axis=1) / (2 - np.abs(modes).sum(axis=0).max() / 2)

    def rule(kind, m, scale=1.0):
        return design_rule(RuleSpec(kind, 2**m, shifts=8, scale=scale), AFFINE, b, b).rule

    exact = estimates(rule("interlaced", degrees[-1] + 4), modes).mean()
    unscaled = b.sum() / LARGEST_SUM
    rules = {
        "interlaced": lambda m: rule("interlaced", m),
        "interlaced, b_j not scaled": lambda m: rule("interlaced", m, unscaled),
        "spod": lambda m: rule("spod", m),
        "spod, b_j not scaled": lambda m: rule("spod", m, unscaled),
        "spod, no tent": lambda m: replace(rule("spod", m), tent=False),
        "montecarlo": lambda m: rule("montecarlo", m),
    }
    table = {}
    for name, make in rules.items():
        squares = [np.mean((estimates(make(m), modes) / exact - 1) ** 2) for m in degrees]
        table[name] = np.exp(np.mean(np.log(squares)) / 2)
    return table


def nanoseconds(points):
    """Return the least CPU time for one point of a block of 1024."""
    times = []
    for _ in range(20):
        start = time.process_time()
        points(range(1024, 2048))
        times.append(time.process_time() - start)
    return min(times) / 1024 * 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    degrees = range(6, 9 if parser.parse_args().quick else 13)
    mild, strong = errors(1, degrees), errors(2, degrees)
    print(f"| rule, n = 2^6 … 2^{degrees[-1]} | error, c = 1 | error, c = 2 |\n| --- | --- | --- |")
    for name in mild:
        print(f"| {name} | {mild[name]:.1e} | {strong[name]:.1e} |")

    b = 0.1 * np.arange(1.0, 101) ** -2
    z = np.arange(1, 200, 2)
    plain = nanoseconds(lambda k: (np.outer(np.arange(k.start, k.stop), z) % 2048 / 2048 + b) % 1)
    print("\n| a shifted point, s = 100 | ns | plain NumPy lattice / this |\n| --- | --- | --- |")
    for kind in ("spod", "interlaced", "montecarlo"):
        rule = design_rule(RuleSpec(kind, 2048, shifts=1), AFFINE, b, b).rule
        cost = nanoseconds(lambda k, rule=rule: rule.points(0, k))
        print(f"| {kind} | {cost:.0f} | {plain / cost:.1f} |")


if __name__ == "__main__":
    main()
