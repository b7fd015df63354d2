"""Operators from functions: pytrees, and the arrays that the functions close over."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_values, compilations, distance, normal, singular_values, wide
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

import jaxqlp
from jaxqlp import LinearOperator
from jaxqlp import _checks as check
from jaxqlp._checks import matrix
from jaxqlp._kernels.matrices.operators import adjoint_product, to_array

slow = pytest.mark.slow
from_function = LinearOperator.from_function


@pytest.fixture(autouse=True)
def promotion_as_in_models():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def network(seed, dtypes=("f4", "f4")):
    """123 weights and a batch, with an embedding, whose gradient is a scatter."""
    rng = np.random.default_rng(seed)
    weights = {
        "table": jnp.asarray(normal(rng, (5, 6)), dtypes[0]),
        "layers": [{"w": jnp.asarray(normal(rng, (6, 9)) / 2, dtypes[0]), "b": None}],
        "out": (jnp.asarray(normal(rng, (9, 4)) / 2, dtypes[1]), jnp.asarray(normal(rng, 3), "f4")),
    }
    return weights, (jnp.asarray(rng.integers(0, 5, 30)), normal(rng, (30, 3), "f4"))


def outputs(p, batch):
    hidden = jax.nn.relu(jnp.tanh(p["table"][batch[0]] @ p["layers"][0]["w"]))
    return (hidden @ p["out"][0])[:, :3] * p["out"][1]


def loss(p, batch):
    return jnp.mean((outputs(p, batch) - batch[1]) ** 2)


def hessian(p, batch):
    return from_function(lambda v: jax.jvp(jax.grad(lambda p: loss(p, batch)), (p,), (v,))[1], p)


@jax.jit
def dense_hessian(p, batch):
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: x.astype("f4"), p))
    return jax.hessian(lambda x: loss(unravel(x), batch))(flat)


def by_magnitude(a):
    w = np.linalg.eigvalsh(wide(a))
    return w[np.argsort(-abs(w))]


@pytest.mark.every_jax
def test_hessian_with_new_weights_and_a_new_batch_compiles_nothing(key):
    for seed in range(3):
        truth = dense_hessian(*(model := network(seed)))
        with compilations() as seen:
            w, v = jaxqlp.eigh(key, op := hessian(*model), 3)
        assert bool(seen) == (seed == 0)
        assert_values(w, by_magnitude(truth), 1e-5)
    assert distance(wide(v) * wide(w), wide(truth) @ wide(v)) < 1e-2
    tree = op.unravel(v)
    assert tree["out"][0].shape == (3, 9, 4) and tree["layers"][0]["b"] is None
    assert np.array_equal(ravel_pytree(jax.tree.map(lambda x: x[1], tree))[0], v[:, 1])
    assert np.array_equal(ravel_pytree(op.unravel_output(v[:, 2]))[0], v[:, 2])


@pytest.mark.every_jax
@slow
@pytest.mark.filterwarnings("error")
def test_leaves_of_mixed_precision(key):
    model = network(0, (jnp.bfloat16, jnp.float16))
    model[0]["layers"][0]["w"] = model[0]["layers"][0]["w"].astype("f4")
    w, v = jaxqlp.eigh(key, op := hessian(*model), 3)
    assert_values(w, by_magnitude(dense_hessian(*model)), 1e-5)
    assert op.dtype == "f4" and op.unravel(v)["table"].dtype == jnp.bfloat16


@slow
def test_jacobian_and_gauss_newton(key):
    p, batch = network(0)

    def split(p):
        return {"first": (y := outputs(p, batch))[:, 0], "rest": y[:, 1:]}

    flat, unravel = ravel_pytree(p)
    truth = jax.jit(jax.jacobian(lambda x: ravel_pytree(split(unravel(x)))[0]))(flat)
    push, pull = jax.linearize(split, p)[1], jax.vjp(split, p)[1]
    u, s, _ = jaxqlp.svd(key, op := from_function(push, p), 3)
    assert_values(s, singular_values(truth), 1e-5)
    assert op.shape == (90, 123) and op.unravel_output(u)["rest"].shape == (3, 30, 2)
    assert distance(truth.T @ truth, entries(from_function(lambda v: pull(push(v))[0], p))) < 1e-5
    with pytest.raises(ValueError, match=r"square.*'first': array\[30\]"):
        jaxqlp.eigh(key, op, 3)


@slow
@pytest.mark.every_jax
def test_gradient_of_the_sharpness_in_a_jitted_step_over_several_models(key):
    def sharpness(p, batch):
        return jaxqlp.eigh(key, hessian(p, batch), 1, which="largest", rtol=0)[0][0]

    def truth(p, batch):
        return jnp.linalg.eigvalsh(dense_hessian(p, batch))[-1]

    models = jax.tree.map(lambda *x: jnp.stack(x), network(0), network(1))
    with jax.checking_leaks():
        found = jax.jit(jax.vmap(jax.grad(sharpness)))(*models)
    expected = jax.jit(jax.vmap(jax.grad(truth)))(*models)
    assert distance(ravel_pytree(expected)[0], ravel_pytree(found)[0]) < 1e-3


entries = jax.jit(to_array)
both_sides = jax.jit(lambda a: (to_array(a), adjoint_product(a, jnp.eye(4, dtype=a.dtype)).T))
THREE = np.arange(3, dtype="f4")
# Each gives a function that multiplies by w.
FORMS = {
    "closure": lambda w: lambda x: w @ x,
    "Partial": lambda w: Partial(jnp.matmul, w),
    "jit": lambda w: jax.jit(lambda x: w @ x),
    "scalar array": lambda w: (lambda c, unit: lambda x: c * (unit @ x))(w[0, 0], w / w[0, 0]),
    "NumPy's temporary": lambda w: lambda x: np.asarray(w).T.copy().T @ x,
    "scan": lambda w: lambda x: lax.scan(lambda c, t: (c + t * w @ x / 3, t), 0 * x, THREE)[0],
    "cond": lambda w: lambda x: lax.cond(w[0, 0] < 99, lambda x: w @ x, lambda x: x, x),
    "checkpoint": lambda w: jax.checkpoint(lambda x: w @ x),
    "solve": lambda w: (
        lambda inverse: (
            lambda x: lax.custom_linear_solve(
                lambda x: inverse @ x, x, lambda _, b: w @ b, lambda _, b: w.T @ b
            )
        )
    )(jnp.asarray(np.linalg.inv(w))),
    "while": lambda w: (
        lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, w @ c[1]), (0, x))[1]
    ),
}
MAKERS = {
    "constructor": lambda f: matrix(LinearOperator((4, 4), "f4", f), "test", both_sides=False),
    "from_function": lambda f: from_function(f, np.zeros(4, "f4")),
}


@pytest.mark.every_jax
@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("form", [pytest.param(f, marks=[slow] * (f != "jit")) for f in FORMS])
def test_arrays_are_arguments_of_closures(rng, make, form):
    call = entries if form == "while" else both_sides  # which cannot be transposed
    for again in False, True:
        f = FORMS[form](w := jnp.asarray(normal(rng, (4, 4), "f4")))
        with compilations() as seen:
            found = call(op := MAKERS[make](f))
        assert not (again and seen)
        assert all(distance(w, x) < 1e-6 for x in jax.tree.leaves(found))
    assert "dense<[[" not in call.lower(op).as_text()


def with_rule_for(w, rule_w):
    f = jax.custom_vjp(lambda x: w @ x)
    f.defvjp(lambda x: (w @ x, None), lambda _, y: (rule_w.T @ y,))
    return f


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    i: int


def by_callback(w):
    def product(x):
        return np.asarray(w) @ np.asarray(x)

    return lambda x: jax.pure_callback(product, x, x)


@pytest.mark.every_jax
@slow
@pytest.mark.parametrize("make", MAKERS)
def test_never_the_old_answer(rng, make):
    """For what cannot become an argument."""
    make, ws = MAKERS[make], [jnp.asarray(normal(rng, (4, 4), "f4")) for _ in range(2)]
    host = np.zeros((4, 4), "f4")
    for number, w in enumerate(ws, 2):
        host[:] = w
        for f in (
            by_callback(w),
            lambda x, w=w: host @ x,
            lambda x: (np.broadcast_to(host.T, (*x.shape[1:], 4, 4)).T * x[None]).sum(1),
            Partial(
                lambda s, x: jax.pure_callback(lambda x: np.asarray(ws[s.i]) @ x, x, x),
                Static(number - 2),
            ),
            lambda x, w=w: lax.map(jax.jit(lambda x: w @ x), x[None])[0],
            jax.custom_jvp(jax.jit(lambda x, w=w: w @ x)),
            lambda x, w=w: (w if x.shape[-1] == 2 else w * np.ones((4, 4), "f4")) @ x,
            lambda x, w=w, turned=w.T: (w if x.shape[1:] == (2,) else turned.T) @ x,
        ):
            if isinstance(f, jax.custom_jvp):
                f.defjvp(lambda x, t, w=w: (w @ x[0], w @ t[0]))
            assert distance(w, entries(make(f))) < 1e-6
        assert distance(number * ws[0], entries(make(lambda x, n=number: n * ws[0] @ x))) < 1e-6
        assert distance(w, both_sides(make(with_rule_for(ws[0], w)))[1]) < 1e-6


@slow
def test_constructor_keeps_what_it_could_do(rng, key):
    w = jnp.asarray(normal(rng, (4, 4), "f4"))
    truth = by_magnitude(w + w.T)

    def refuses(y):
        raise NotImplementedError

    op = LinearOperator((4, 4), "f4", by_callback(w + w.T), refuses)
    for again in False, True:
        with compilations() as seen:
            assert_values(jaxqlp.eigh(key, op, 2)[0], truth, 1e-5)
        assert not (again and seen)

    def top(op):
        return jaxqlp.svd(key, op, 1)[1][0]

    gradient = jax.grad(top)(LinearOperator((4, 4), "f4", Partial(jnp.matmul, w))).matmat.args[0]
    closed = jax.grad(lambda w: top(LinearOperator((4, 4), "f4", lambda x: w @ x)))(w)
    u, _, vh = np.linalg.svd(wide(w))
    assert max(distance(np.outer(u[:, 0], vh[0]), g) for g in (gradient, closed)) < 1e-4


ONES = np.ones(4, "f4")


@pytest.mark.parametrize(
    ("f", "like", "kind", "words"),
    [
        (jnp.tanh, ONES, ValueError, "not linear.*jax.jvp"),
        (lambda x: x + 0.01, ONES, ValueError, "not linear"),
        (jax.nn.relu, ONES, ValueError, "not linear"),
        (jnp.conj, ONES.astype("c8"), ValueError, "not linear"),
        (jnp.real, ONES.astype("c8"), TypeError, "mix real and complex"),
        (lambda t: t["w"], {"v": ONES}, ValueError, r"'v': array\[4\].*KeyError"),
        (lambda x: np.ones((2, 3), "f4") @ x, ONES, ValueError, "shapes and dtypes"),
        (lambda t: t, {"step": 3, "w": ONES}, TypeError, r"like\['step'\] is int"),
        (lambda x: None, ONES, ValueError, "no numbers"),
        (np.asarray, ONES, TypeError, "cannot trace"),
        (ONES, abs, TypeError, "function first"),
    ],
)
def test_error_names_its_cause(f, like, kind, words):
    with pytest.raises(kind, match=words):
        from_function(f, like)


def test_mismatches_and_traced_functions_that_are_not_linear(key):
    op = from_function(lambda t: {"a": t["b"], "b": t["a"]}, {"a": ONES[:3], "b": ONES[0]})
    with pytest.raises(ValueError, match="like its argument"):
        jaxqlp.eigh(key, op, 1)
    with pytest.raises(ValueError, match=r"\(4, j\), got \(2, 4\)"):
        op.unravel(np.ones((2, 4)))
    assert np.isnan(
        jax.jit(lambda c: entries(from_function(lambda x: jnp.tanh(c * x), ONES)))(1.0)
    ).all()
    affine = jax.jit(lambda c: entries(from_function(lambda x: x + c, ONES)))
    assert np.isnan(affine(1.0)).all() and np.array_equal(affine(0.0), np.eye(4))


@slow
def test_little_room_changes_no_result(monkeypatch):
    """Nothing is computed ahead, and the columns go in groups."""
    monkeypatch.setattr("jaxqlp._kernels.functions.linear.ROOM", 2000)
    x = jnp.linspace(0, 1, 37)
    op = from_function(lambda v: jnp.exp(-abs(x[:, None] - x)) @ v, x)
    assert max(leaf.size for leaf in jax.tree.leaves(op)) == 37
    assert distance(np.exp(-abs(wide(x)[:, None] - wide(x))), entries(op)) < 1e-6


def test_hessian_of_a_scanned_network_under_jit(rng):
    x, w = normal(rng, (8, 3), "f4"), normal(rng, (2, 3, 3), "f4")

    def loss(w):
        h = lax.scan(lambda h, layer: (jnp.tanh(h @ layer), None), x, w)[0]
        return -jax.nn.log_softmax(h)[:, 0].mean()

    def found(w):
        return to_array(from_function(lambda v: jax.jvp(jax.grad(loss), (w,), (v,))[1], w))

    assert distance(jax.jit(jax.hessian(loss))(w).reshape(18, 18), jax.jit(found)(w)) < 1e-5


@slow
@pytest.mark.parametrize("make", [from_function, lambda f, _: LinearOperator((4, 4), "f4", f)])
def test_wrong_adjoint_is_refused_and_an_inexact_one_is_not(rng, key, make):
    w = jnp.asarray(normal(rng, (4, 4), "f4"))

    def top(f):
        return jaxqlp.rqlp(key, make(f, ONES), 4, refine=0).svd()[1][0]

    adjoints = w.T, 0 * w, np.nan * w
    for f in lambda v: w @ v + lax.stop_gradient(v), *(with_rule_for(w, x) for x in adjoints):
        with pytest.raises(ValueError, match="adjoint is wrong"):
            top(f)
    assert np.isnan(jax.jit(lambda w: top(lambda v: lax.stop_gradient(w @ v)))(w))
    assert top(lambda v: 0 * w @ v) == 0 and np.isnan(top(lambda v: np.nan * w @ v))
    rounded = with_rule_for(w, w.astype(jnp.bfloat16).astype("f4"))
    assert top(rounded) == pytest.approx(singular_values(w)[0], rel=2**-7)


@slow
def test_gradient_in_the_operator_itself(rng, key):
    w = jnp.asarray(normal(rng, (6, 10), "f4"))
    op = from_function(lambda v: w.T @ v, w[:, 0])
    (found,) = jax.tree.leaves(jax.grad(lambda op: jaxqlp.svd(key, op, 1)[1][0])(op))
    u, _, vh = np.linalg.svd(wide(w))
    assert distance(np.outer(u[:, 0], vh[0]), found) < 1e-4


@pytest.mark.every_jax
@pytest.mark.parametrize("make", MAKERS)
def test_cache_holds_neither_weights_nor_tracers(make):
    w = jnp.eye(4) + 1
    alive = weakref.ref(w)
    entries(MAKERS[make](lambda x, w=w: w @ x + 0.37 * x)).block_until_ready()
    del w
    gc.collect()
    assert alive() is None
    with jax.checking_leaks():
        jax.jit(lambda w: entries(MAKERS[make](lambda x: w @ x + 0.38 * x)))(jnp.eye(4))


def test_numpy_array_that_changes_later():
    raw = np.zeros(128, "u1")
    s = raw[-raw.ctypes.data % 64 :][:16].view("f4")  # aligned, so that JAX would share it
    s[:] = 1
    op = jax.block_until_ready(from_function(lambda v: v * s * jnp.sqrt(s), ONES))
    s *= 4
    assert np.array_equal(entries(op), np.eye(4))


@pytest.mark.every_jax
@pytest.mark.parametrize("make", MAKERS)
def test_products_of_a_function_that_was_traced_before_are_pinned(make):
    def model(v):
        return lax.scan(lambda h, _: (jnp.tanh(jnp.eye(4) @ h), None), jnp.eye(4) @ v, length=2)[0]

    push = jax.linearize(model, ONES)[1]
    op = MAKERS[make](push if make == "from_function" else jax.vmap(push, 1, 1))
    found = [
        x for x in both_sides.lower(op).as_text().splitlines() if "dot_general" in x and "=" in x
    ]
    assert found and all("HIGHEST" in x for x in found)


def test_conjugate_gradients_around_a_callback():
    d = jnp.arange(1.0, 5)
    times = jax.jit(lambda x: jax.pure_callback(np.asarray, x, x) + d * x)
    op = from_function(lambda v: jax.scipy.sparse.linalg.cg(times, v, tol=1e-7)[0], d)
    assert all(distance(np.diag(1 / (1 + d)), x) < 1e-5 for x in both_sides(op))


@jax.custom_vjp
def square(x):
    return x * x


square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))


@pytest.mark.every_jax
@pytest.mark.parametrize("inner", [lambda w: jax.nn.relu(w * w), square], ids=["jvp", "vjp"])
def test_custom_rules_are_widened_and_keep_their_derivatives(rng, inner):
    w, v = jnp.asarray(normal(rng, 50), jnp.bfloat16), jnp.ones((50, 1))

    def products(w):
        return from_function(lambda v: inner(w) * v, w).matmat(v)[:, 0]

    exact = np.asarray(w, float)
    assert distance(exact**2, products(w)) < 1e-6
    assert distance(2 * exact, np.asarray(jax.grad(lambda w: products(w).sum())(w), float)) < 1e-6


def test_linear_custom_rule_is_widened_in_the_adjoint_too(rng):
    w = jnp.asarray(normal(rng, (6, 6)), jnp.bfloat16)
    times = jax.custom_vjp(lambda v: w @ (w @ v))
    times.defvjp(lambda v: (times(v), None), lambda _, g: (w.T @ (w.T @ g),))
    op, exact = from_function(times, w[0]), np.asarray(w, float)
    assert distance((exact @ exact).T, adjoint_product(op, jnp.eye(6))) < 1e-6


@pytest.mark.parametrize("setting", [None, "bfloat16", "tensorfloat32"])
def test_products_that_name_a_low_precision_are_pinned(setting):
    def products(x, w):
        def attend(w):
            return jax.nn.dot_product_attention(x @ w, x, x)

        return from_function(jax.linearize(attend, w)[1], w).matmat(jnp.ones((64, 2)))

    types = (jax.ShapeDtypeStruct(s, jnp.bfloat16) for s in ((1, 16, 1, 8), (8, 8)))
    with jax.default_matmul_precision(setting):
        text = jax.export.export(jax.jit(products), platforms=["cuda"])(*types).mlir_module()
    lines = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    pinned = [x for x in lines if "HIGHEST, HIGHEST" in x and "bf16" not in x.lower()]
    assert len(pinned) >= 3 >= len(lines) - len(pinned)  # The others are the user's forward pass.


@slow
def test_rounding_that_cannot_be_widened_is_not_called_converged(key):
    d = np.arange(1.0, 9).astype(jnp.bfloat16)

    def on_host(v):
        return jax.pure_callback(lambda v: d * v, v, v, vmap_method="sequential")

    def cast(x):
        return (jnp.asarray(d)[:, None] * x.astype(jnp.bfloat16)).astype("f4")

    for op in from_function(on_host, d), LinearOperator((8, 8), "f4", cast):
        with pytest.warns(RuntimeWarning, match="rounds its products to 0.0078"):
            jaxqlp.eigh(key, op, 2)
        assert jaxqlp.eigh(key, op, 2, rtol=0.01, return_info=True)[1].converged
    exact = LinearOperator((8, 8), "f4", lambda x: jnp.asarray(d)[:, None] * x)
    assert jaxqlp.eigh(key, exact, 2, return_info=True)[1].converged


def test_start_may_be_a_pytree_as_unravel_gives_it(rng):
    like = {"b": ONES, "w": jnp.ones((2, 3), jnp.bfloat16)}
    op = from_function(lambda v: v, like)
    guess = jnp.asarray(rng.integers(9, size=(10, 3)), "f4")
    assert (check.start(op.unravel(guess), op) == guess).all()
    assert (check.start(op.unravel(guess[:, 0]), op) == guess[:, :1]).all()
    for wrong, a in ({"b": ONES}, op), (like, jnp.eye(10)):
        with pytest.raises(TypeError, match="start must be an array of shape .10, j"):
            check.start(wrong, a)
