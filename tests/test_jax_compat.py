"""What a later JAX may change is kept in one module."""

import re

import pytest
from helpers import ROOT, python

HALF_PUBLIC = r"jax\.(_src|core|extend|interpreters|experimental|custom_(batching|derivatives))"


def test_one_module_holds_the_half_public_parts():
    pattern = re.compile(rf'(?<!")\b{HALF_PUBLIC}\b|__version_info__|hasattr\((jax|lax),')
    users = [x for x in (ROOT / "jaxqlp").rglob("*.py") if pattern.search(x.read_text("utf-8"))]
    assert [x.name for x in users] == ["_jax_compat.py"]
    assert "jax._src" not in users[0].read_text("utf-8")


@pytest.mark.every_jax
def test_it_imports_without_the_batching_table_that_jax_will_delete():
    python(
        "-c",
        "from jax.interpreters import batching; vars(batching).pop('primitive_batchers', None)\n"
        "import jaxqlp",
    )
