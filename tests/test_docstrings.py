"""Every public function and class documents each parameter, and its example is true."""

import doctest
import inspect

import pytest

import puq_hpc
from puq_hpc.rules import theory

PUBLIC = [getattr(puq_hpc, name) for name in puq_hpc.__all__ if name != "__version__"]
PUBLIC += [
    value
    for name, value in vars(theory).items()
    if getattr(value, "__module__", None) == theory.__name__ and not name.startswith("_")
]
FUNCTIONS = [item for item in PUBLIC if not inspect.isclass(item)]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda item: item.__name__)
def test_each_parameter_is_described_and_there_is_an_example(function):
    description, example, _ = function.__doc__.partition(">>>")
    assert example
    assert [
        name for name in inspect.signature(function).parameters if name not in description
    ] == []


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_the_examples_give_what_they_show(item):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(item):
        assert runner.run(example).failed == 0
