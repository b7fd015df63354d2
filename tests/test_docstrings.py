"""Every public function has an example in its docstring, which runs and prints what it shows."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import pytest

import jaxqlp
from jaxqlp import bounds, gallery

PUBLIC = [jaxqlp.QLP, jaxqlp.Sketch, jaxqlp.Tracker, jaxqlp.LinearOperator] + [
    function
    for module in (jaxqlp, bounds, gallery, jaxqlp.plot)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
]


class ToTwoDecimals(doctest.OutputChecker):
    def check_output(self, want, got, flags):
        number = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
        words = ["".join(number.sub("#", text).split()) for text in (want, got)]
        shown, found = ([float(x) for x in number.findall(text)] for text in (want, got))
        return words[0] == words[1] and found == pytest.approx(shown, abs=0.0051)


@pytest.mark.slow
@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_example(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jnp": jnp, "jaxqlp": jaxqlp, "bounds": bounds, "gallery": gallery}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    with jax.numpy_dtype_promotion("standard"):  # as users have it
        failed, attempted = doctest.DocTestRunner(ToTwoDecimals()).run(example)
    assert attempted and not failed
