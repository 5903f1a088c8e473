import pickle

import pytest

from puq_hpc.support.errors import InputError, about


def test_an_error_keeps_its_key_and_text_through_pickling():
    error = pickle.loads(pickle.dumps(InputError("is odd: 3.", key="rule.points")))
    assert (error.key, error.reason) == ("rule.points", "is odd: 3.")
    assert error.args == (str(error),) == ("rule.points: is odd: 3.",)


@pytest.mark.parametrize("args", [(), ("a: b",), ("a", 2)])
def test_without_a_key_it_is_built_as_any_exception(args):
    error = InputError(*args)
    assert (error.key, error.args, str(error)) == ("", args, str(ValueError(*args)))


def test_keys_nest():
    with (
        pytest.raises(InputError, match=r"^case: rule: is odd\.$") as caught,
        about("case"),
        about("rule"),
    ):
        raise InputError("is odd.")
    assert (caught.value.key, caught.value.reason) == ("case: rule", "is odd.")
