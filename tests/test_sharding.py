import pytest
from helpers import ROOT, python

CASES = [
    (name, mode) for name in ("rqlp", "sprqlp", "sorqlp") for mode in ("auto", "explicit", "manual")
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "mode"), [*CASES, ("power", "auto"), ("sparse", "explicit")])
def test_rows_stay_on_their_devices(name, mode):
    python(ROOT / "tests" / "sharded.py", name, mode)
