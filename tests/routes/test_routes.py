"""One contract, over every route and dtype, outside jit and under it."""

import contextlib
import enum
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES
from contract import adjoint
from helpers import ROOT, as_on, eps, normal, wide

from jaxqlp._algorithms.paper import adaptive
from jaxqlp._kernels.qr import plans
from jaxqlp._kernels.solvers import plans as solver_plans
from jaxqlp._kernels.tracing.platforms import by_platform

pytestmark = pytest.mark.cpu

PLANS = plans.QRPlan, solver_plans.DensePlan
PLANNERS = plans.plan_for, solver_plans.plan_for, solver_plans.dense_plan_for
SWITCHES = {plans.rolled_block: "rolled", plans.shares_an_svd: "ridge_path"}
CHOOSERS = *PLANNERS, by_platform, *SWITCHES


def choices_in(plan):
    """The names of its enumerations' values, and of its other fields that are set."""
    for name, value in plan._asdict().items():
        if isinstance(value, enum.Enum):
            yield str(value)
        elif name.endswith("windows"):
            yield from [name] * (len(value) > 1) + ["shortlist" for x in value if x.shortlist]
        elif value:
            yield name


@contextlib.contextmanager
def forced(case):
    """Gives the set of choices that are then made. That of a platform is named by its module."""
    made = set()

    def watched(chooser, module):
        def choose(*arguments, **options):
            found = chooser(*arguments, **options)
            if chooser in PLANNERS:
                made.update(choices_in(found))
            elif chooser is by_platform or found:
                made.add(module if chooser is by_platform else SWITCHES[chooser])
            return found

        return choose

    thresholds = ({} if case.stack else {"LANES_SIDE": 0}) | case.thresholds
    with pytest.MonkeyPatch.context() as patch, as_on(case.platform):
        for name, value in thresholds.items():
            (home,) = (x for x in (plans, solver_plans, adaptive) if name in vars(x))
            patch.setattr(home, name, value)
        for path, module in list(sys.modules.items()):
            for name, value in list(vars(module).items()) * path.startswith("jaxqlp."):
                if any(value is x for x in CHOOSERS):
                    patch.setattr(module, name, watched(value, path.rpartition(".")[2]))
        yield made


def each_of(results):
    results = jax.device_get(results)
    return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(results[0]))]


def is_all_nan(f):
    return all(np.isnan(x).all() for x in jax.tree.leaves(f) if x.dtype.kind in "fc")


def runs():
    """The long programs take two dtypes, which are still real and complex, single and double."""
    for name, case in CASES.items():
        kinds = ["float32", "float64", "complex64", "complex128"]
        if case.platform == "tpu":
            kinds = kinds[:1] if "Lanczos" in name else kinds[::2]
        elif "wider" in name:
            kinds = kinds[::3] if case.platform == "gpu" else []
        elif re.search("gpu|Lanczos|Gram|Tracker|adaptive|dampings|ridge", name):
            kinds = kinds[::3]
        for kind in kinds:
            quick = kind == "float32" and name in ("qrcp", "qlp, square", "lstsq")
            yield pytest.param(kind, name, marks=[pytest.mark.slow] * (not quick))


@pytest.mark.every_jax(only=["float32-qlp, square", "float32-rqlp, gpu"])
@pytest.mark.parametrize("dtype, name", list(runs()), indirect=["dtype"])
@pytest.mark.filterwarnings("ignore:.*(NaN or Inf|units)")
def test_contract(rng, dtype, name):
    promise, shape, takes, *_ = case = CASES[name]
    matrices = promise.matrices(rng, shape, dtype)
    smooth = matrices["smooth"]
    stack = np.stack([*matrices.values(), smooth, smooth])
    stack[-2, -1, -1], stack[-1, 0, 0] = np.nan, -np.inf

    # Along this curve the rank stays the same.
    left, right = (wide(normal(rng, (size, size), dtype)) / size**0.5 for size in smooth.shape)
    right = adjoint(left) if promise.hermitian else right
    curve = lambda t: (a := smooth + t * left @ smooth) + t * a @ right  # noqa: E731
    weights = [normal(rng, np.shape(x), dtype) for x in promise.true_view(wide(smooth))]

    def loss(view, np=np):
        return sum(np.sum(x * w).real for x, w in zip(view, weights, strict=True))

    def with_gradient(a):
        return promise.call(a), jax.grad(lambda a: loss(promise.view(promise.call(a)), jnp))(a)

    with forced(case) as made:
        outside = each_of(promise.call(stack)) if case.stack else list(map(promise.call, stack))
        under, gradients = jax.jit(jax.vmap(with_gradient))(stack)
    assert set(takes.split()) <= made

    for results in jax.device_get(outside), each_of(under):
        for (kind, a), f in zip(matrices.items(), results, strict=False):
            try:
                promise.check(a, f)
            except AssertionError as failure:
                failure.add_note(f"for the matrix {kind!r}")
                raise
        assert is_all_nan(results[-2]) and is_all_nan(results[-1])
    step = 1e-5
    truth = (
        (loss(promise.true_view(curve(step))) - loss(promise.true_view(curve(-step)))) / step / 2
    )
    tangent = left @ smooth + smooth @ right
    size = np.linalg.norm(tangent) * np.linalg.norm(gradients[0])
    assert abs(np.sum(wide(gradients[0]) * tangent).real - truth) < (64 * eps(dtype) + 1e-9) * size


def test_the_contract_knows_every_route():
    enumerations = plans.Route, plans.Reduction, solver_plans.Method
    fields = {name for plan in PLANS for name in plan._fields} - {"route", "reduction"}
    sources = {path.stem: path.read_text() for path in (ROOT / "jaxqlp").rglob("*.py")}

    def callers(function):
        return {
            name for name, text in sources.items() if re.search(rf"(?<!def )\b{function}\(", text)
        }

    def taken(*on):
        return {x for case in CASES.values() if case.platform in on for x in case.takes.split()}

    assert {str(x) for kind in enumerations for x in kind} | fields <= taken("cpu", "gpu", "tpu")
    # The others choose no kernel. `solving` sets the least error of an operator in bfloat16, and
    # the trials of a study are compared both ways in test_studies.py.
    assert callers("by_platform") - {"solving"} <= taken("cpu") & taken("gpu")
    assert set(SWITCHES.values()) <= taken("cpu", "tpu")
    # Every case for an accelerator takes the branches of these.
    others = callers("likely_platform") - set(SWITCHES.values())
    assert others <= {"stacked", "products", "row_blocks", "lapack"}
    assert callers("platform_of") <= {"outermost", "_blas", "_simulation", "_study"}
