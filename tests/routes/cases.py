"""Every route, forced on a tiny matrix by moving the thresholds of the plans."""

from typing import NamedTuple

import jax
from contract import DampedPath, Eigh, Factorization, Inverse, NullSpace, Rough, Svd

import jaxqlp


class Case(NamedTuple):
    promise: object
    shape: tuple
    takes: str  # the choices that it must make, as `test_routes.choices_in` names them
    thresholds: dict = {}
    platform: str = "cpu"
    stack: bool = False  # whether the route is only that of a stack


def keyed(function, *arguments, **options):
    return lambda a: function(jax.random.key(0), a, *arguments, **options)


def tracked(a):
    s, vh = jaxqlp.Tracker.empty(jax.random.key(0), len(a), 4, dtype=a.dtype).add_rows(a).svd()
    return s, vh.conj().T


def adapted(a):
    return jaxqlp.adaptive_qlp(jax.random.key(0), a, 0.0, max_rank=6, return_info=True)[0]


qrcp, qlp = Factorization(jaxqlp.qrcp), Factorization(jaxqlp.qlp)
rough_qrcp = Rough(lambda a: jaxqlp.qrcp(a, key=jax.random.key(0)))
rough_qlp = Rough(lambda a: jaxqlp.qlp(a, key=jax.random.key(0)))
refined = Factorization(lambda a: jaxqlp.qlp(a, refine=1))
rqlp = Factorization(keyed(jaxqlp.rqlp, 6, power_iters=1))
sprqlp, sorqlp = (Factorization(keyed(f, 6)) for f in (jaxqlp.sprqlp, jaxqlp.sorqlp))
ridge = Factorization(keyed(jaxqlp.sprqlp, 4, ridge=True), 4)
adaptive = Factorization(adapted)
svd, eigh = Svd(keyed(jaxqlp.svd)), Eigh(keyed(jaxqlp.eigh))
leading_svd, leading_eigh = Svd(keyed(jaxqlp.svd, 4), 4), Eigh(keyed(jaxqlp.eigh, 4), 4)

TALL = {"TALL_ROWS": 8}
LIBRARY = TALL | {"LIBRARY_COLUMNS": 1}
DITHERED = {"UNDITHERED_ROWS": 0}
WINDOWS = {"BLOCK": 3, "LAST_WINDOW": 8, "CACHED": 0, "SHORTLIST": 6}
GRAM = {"GRAM_COLUMNS": 1, "GRAM_ENTRIES": 0, "BLOCK": 4}
BLOCKS = {"SUBSTITUTED_ROWS": 4, "SUBSTITUTED_COLUMNS": 1}
LARGE = {"WORTH_STOPPING": 1, "WORTH_A_NARROW_FIT": 1}
PATH = {"PATH_DAMPINGS": 3, "PATH_COLUMNS": 1}
LANCZOS = {"SMALL": 1}
SQUARE, WIDE, NARROW = (9, 8), (6, 30), (30, 6)

CASES = {
    "qrcp": Case(qrcp, (7, 9), "Route.REFLECTIONS Reduction.NONE", BLOCKS),
    "qrcp in windows": Case(qrcp, (23, 26), "windows shortlist", WINDOWS),
    "qrcp, tall": Case(qrcp, NARROW, "Reduction.CHOLESKY", TALL),
    "qrcp, tall and wide enough": Case(
        qrcp, NARROW, "Reduction.DITHERED_LIBRARY", LIBRARY | DITHERED
    ),
    "qrcp in lanes": Case(qrcp, (5, 4), "Route.LANES chunk", stack=True),
    "qrcp with a key": Case(rough_qrcp, WIDE, "Route.ROUGH Reduction.LIBRARY", {"SHARPENED": 3}),
    "qlp with a key": Case(
        rough_qlp, NARROW, "Route.REDUCED_THEN_ROUGH Reduction.CHOLESKY", TALL | {"LIBRARY_ROWS": 0}
    ),
    "qlp, wide": Case(qlp, WIDE, "Route.TWO_QRS Reduction.CHOLESKY", TALL),
    "qlp, square": Case(
        qlp, SQUARE, "Route.TWO_WHOLE_QRS Route.GRAM_THEN_LIBRARY in_stages one_thread", GRAM
    ),
    "qlp, narrow": Case(qlp, NARROW, "Route.GRAM_THEN_DIVISION", GRAM),
    "qlp, refined": Case(refined, SQUARE, "Route.CHOLESKY"),
    "qlp in lanes": Case(qlp, (4, 5), "Route.LANES", stack=True),
    "lstsq": Case(Inverse(columns=2), SQUARE, "Route.UNPIVOTED_FIRST Reduction.LIBRARY in_stages"),
    "lstsq, long": Case(
        Inverse(4, columns=5), NARROW, "Reduction.CHOLESKY", TALL | {"LIBRARY_ROWS": 0}
    ),
    "lstsq, large and wide": Case(
        Inverse(3, columns=2),
        (8, 11),
        "Reduction.DITHERED_LIBRARY stops_early narrow_fit second_windows",
        LARGE | DITHERED | WINDOWS | {"LAST_WINDOW": 4, "SHORTLIST": 4},
    ),
    "lstsq, many dampings": Case(DampedPath(columns=1), SQUARE, "ridge_path", PATH),
    "pinv": Case(Inverse(), SQUARE, "Route.UNPIVOTED_FIRST"),
    "lstsq in lanes": Case(Inverse(3, columns=2), (5, 4), "Route.LANES", stack=True),
    "null_space, wide": Case(NullSpace(), (5, 8), "Route.REFLECTIONS"),
    "rqlp": Case(rqlp, NARROW, "Route.CHOLESKY chunk", {"SKETCH_CHUNK": 8 * 30 * 6}),
    "sprqlp": Case(sprqlp, NARROW, "Route.CHOLESKY"),
    "sprqlp with a ridge": Case(ridge, (40, 24), "quiet", {"WAKING_SIDE": 1}),
    "sorqlp": Case(sorqlp, NARROW, "Route.CHOLESKY"),
    "adaptive_qlp in sizes": Case(adaptive, NARROW, "lapack", {"SIZES": (2, 4)}),
    "svd": Case(svd, SQUARE, "lapack"),
    "svd, refined": Case(svd, SQUARE, "refined", {"UNREFINED": 0}),
    "svd in lanes": Case(svd, (5, 4), "in_lanes", stack=True),
    "svd of a wider stack": Case(svd, (34, 33), "", {"ROTATED_STACK": 2}, stack=True),
    "svd, cut": Case(leading_svd, (30, 24), "Method.WHOLE"),
    "svd by the Gram matrix": Case(leading_svd, (100, 24), "Method.GRAM", TALL),
    "svd by Lanczos": Case(leading_svd, (80, 72), "Method.LANCZOS", LANCZOS),
    "eigh": Case(eigh, SQUARE, "lapack"),
    "eigh in lanes": Case(eigh, (4, 4), "in_lanes", stack=True),
    "eigh by Lanczos": Case(leading_eigh, (72, 72), "Method.LANCZOS", LANCZOS),
    "Tracker": Case(Eigh(tracked, 4), (40, 40), ""),
}

# What each of these takes on a GPU, where that is another program.
ON_A_GPU = {
    "qrcp in windows": "fixed_loops",
    "qrcp in lanes": "Route.LANES fixed_loops",
    "qlp, square": "Route.GRAM_THEN_LIBRARY fixed_loops",
    "qlp with a key": "Route.REDUCED_THEN_ROUGH Reduction.LIBRARY",
    "qlp in lanes": "Route.LANES fixed_loops",
    "lstsq, large and wide": "stops_early fixed_loops lapack",
    "lstsq in lanes": "Route.LANES fixed_loops",
    "rqlp": "Route.LIBRARY",
    "sprqlp": "Route.LIBRARY",
    "sorqlp": "Route.LIBRARY",
    "adaptive_qlp in sizes": "lapack",
    "svd in lanes": "refined lapack",
    "svd of a wider stack": "in_lanes fixed_loops chunk",
    "svd by Lanczos": "Method.LANCZOS lapack",
    "eigh in lanes": "refined lapack",
    "eigh by Lanczos": "Method.LANCZOS lapack",
    "Tracker": "Route.LIBRARY",
}
ON_A_TPU = {
    "svd in lanes": "in_lanes fixed_loops",
    "eigh in lanes": "in_lanes fixed_loops",
    "lstsq, large and wide": "rolled",
    "pinv": "rolled",
    "qrcp with a key": "Route.ROUGH rolled",
    "svd, cut": "Method.WHOLE rolled",
    "svd by Lanczos": "Method.LANCZOS rolled",
    "eigh": "refined",
}
for platform, listed in ("gpu", ON_A_GPU), ("tpu", ON_A_TPU):
    for name, takes in listed.items():
        thresholds = CASES[name].thresholds | {"ROLLED": 3, "DEVICE_MATRICES": 8}
        changed = {"takes": takes, "thresholds": thresholds, "platform": platform}
        CASES[f"{name}, {platform}"] = CASES[name]._replace(**changed)
