import pytest
from helpers import ROOT, python

CASES = [
    (name, mode) for name in ("rqlp", "sprqlp", "sorqlp") for mode in ("auto", "explicit", "manual")
]


@pytest.mark.every_jax(only=["sorqlp-explicit"])
@pytest.mark.slow
@pytest.mark.parametrize(("name", "mode"), [*CASES, ("power", "auto"), ("sparse", "explicit")])
def test_rows_stay_on_their_devices(name, mode):
    python(ROOT / "tests/algorithms/sharded.py", name, mode)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto axes", "explicit axes"])
@pytest.mark.parametrize("name", ["rqlp", "svd"])
def test_columns_and_blocks_stay_on_their_devices(name, mode):
    python(ROOT / "tests/algorithms/sharded.py", name, mode)


@pytest.mark.every_jax(only=["auto"])
@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit", "manual"])
def test_each_leaf_keeps_its_sharding(mode):
    python(ROOT / "tests/algorithms/sharded_trees.py", mode)


@pytest.mark.every_jax(only=["manual"])
@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit", "manual"])
def test_converging_and_tracking_on_devices(mode):
    python(ROOT / "tests/algorithms/sharded_svd.py", mode)


@pytest.mark.every_jax
@pytest.mark.slow
def test_long_sums_of_narrow_matrices_on_devices():
    python(ROOT / "tests/algorithms/sharded_narrow.py")


@pytest.mark.every_jax
@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "explicit", "manual"])
def test_stacks_on_devices(mode):
    python(ROOT / "tests/algorithms/sharded_stacks.py", mode)


@pytest.mark.every_jax(only=["0"])
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_programs(seed):
    python(ROOT / "tests/algorithms/random_programs.py", seed)
