import functools
import json
import math

import numpy as np
import pytest
from launching import EXAMPLES, python

from puq_hpc.case.load import load_case
from puq_hpc.case.python.fingerprints import fingerprint
from puq_hpc.support.errors import InputError

X = np.array([[0.25, 0.75], [0.5, 0.125], [0, 0]])


def with_python(**values):
    return load_case(EXAMPLES / "paper.toml", {k.replace("_", "."): v for k, v in values.items()})


def test_families_and_lists():
    family = with_python(field_modes=lambda x, j: j * x[0])
    assert family.field.modes.terms[3].rest.bind(X)(4).tolist() == [1, 3]
    listed = with_python(field_modes=[*(lambda x, j=j: j * x[1] for j in (8, 16)), lambda x, j: j])
    values = [mode.rest.bind(X)(j) for j, mode in enumerate(listed.field.modes.terms, start=1)]
    assert np.hstack(values).tolist() == [4, 1, 8, 2, 3]
    with pytest.raises(InputError, match="was a Python function"):
        load_case(json.loads(json.dumps(listed.resolved)))
    with pytest.raises(InputError, match=r"field.modes: .* must be f\(x, j\)"):
        with_python(field_modes=lambda x, c=1: c * x[0])
    with pytest.raises(InputError, match=r"field.mean: the function takes \(x, y\)"):
        with_python(field_mean=lambda x, y: x + y)


@pytest.mark.parametrize(
    "function", [lambda x: x, lambda x: x[:, 0], lambda x: x[:1].T, lambda x: None, lambda x: 1j]
)
def test_a_wrong_result_is_refused(function):
    with pytest.raises(InputError, match=r"pde\.source: the function returned"):
        with_python(pde_source=function).equation.source.rest.bind(X)(0)


def test_a_function_cannot_spoil_the_points():
    def shifted(x):
        x[0] -= 0.5
        return x[0] > 0

    bound = with_python(pde_source=shifted).equation.source.rest.bind(X)
    assert bound(0).tolist() == bound(0).tolist() == [0, 1]


def test_a_covariance_gets_pairs_of_columns():
    case = with_python(field_covariance=lambda x, y: x[0] + 10 * y[1], field_variance=2)
    assert case.field.modes.kernel(X[:2].T, X[:2, :1].T).tolist() == [[10.5], [11.5]]


SOURCES = [
    "f = lambda x: np.sin(VALUE * x[0])",
    "c = VALUE\ndef f(x): return [c * math.pi for _ in x]",
    "f = (lambda c: lambda x: c * x[0])(VALUE)",
    "def f(x, *, c=VALUE): return c",
    "def g(n): return g(n - 1) if n else VALUE\ndef f(x): return g(2)",
    "data = {'a': np.r_[np.zeros(5000), VALUE, np.zeros(5000)]}\nf = lambda x: data['a'].sum()",
    "f = functools.partial(np.multiply, np.float64(VALUE))",
    "f = np.vectorize(lambda x: VALUE)",
    "g = [np.sin, np.cos][VALUE - 1]\nf = lambda x: g(x)",
    "class A:\n def __call__(self, x): return self.c\nf = A(); f.c = VALUE",
    "class A:\n c = VALUE\nclass B(A):\n def g(self, x): return self.c\nf = B().g",
    "def f(x): return f.c\nf.c = VALUE",
]
OPAQUE = [
    "f = lambda x: np.loadtxt('values.txt')",
    "f = lambda x: open('values.txt').read()",
    "f = lambda x: np.random.rand()",
    "def f(x):\n import os\n return os.environ['A']",
    "import json\nf = lambda x: json.value",
    "f = functools.cache(lambda x: 1)",
    "class A(list): pass\nvalues = A([1])\nf = lambda x: values[0]",
    "class A(float): pass\nvalue = A(1)\nf = lambda x: value",
    "class A: __slots__ = ['c']\na = A(); a.c = 1\nf = lambda x: a.c",
    "values = iter([1])\nf = lambda x: next(values)",
    "f = [1].__getitem__",
]


def defined(source, value=1):
    names = {"np": np, "math": math, "functools": functools, "__name__": "script"}
    exec(source.replace("VALUE", str(value)), names)
    return fingerprint(names["f"])


@pytest.mark.parametrize("source", SOURCES)
def test_fingerprints_follow_what_a_function_computes(source):
    assert defined(source) == defined("\n\n" + source) != defined(source, 2)


@pytest.mark.parametrize("source", OPAQUE)
def test_a_function_that_cannot_be_seen_through_equals_none(source):
    assert defined(source) != defined(source)


def test_fingerprints_are_the_same_in_another_process():
    source = "f = lambda x: np.sin(x[0]) * ('a' in {'a', 'b', 'c', 'd'})"
    start = "import numpy as np; from puq_hpc.case.python.fingerprints import fingerprint"
    printed = python("-c", f"{start}; exec({source!r}); print(fingerprint(f))").stdout
    assert printed.strip() == defined(source)
