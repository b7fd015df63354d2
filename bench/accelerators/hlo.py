"""Counts the kernels that a compiled program launches, and its waits for the host.

A call to a library counts as one kernel, whatever it launches itself. Where jaxlib loops over a
stack on the host, each matrix is a call.
"""

import math
import re
from typing import Any

import numpy as np

KERNEL = re.compile(
    r" (fusion|custom-call|copy|sort|dot|convolution|cholesky|triangular-solve|reduce|reduce-window"
    r"|gather|scatter|transpose|dynamic-slice|dynamic-update-slice|pad|concatenate)\("
)


def distinct_kernels(text: str) -> int:
    """Those that XLA has to compile. It compiles equal ones once, and a CPU's products never."""
    bodies, found = _computations(text), set()
    for name in re.findall(r"%(?!ynn)[\w.\-]+ = .* fusion\(.*calls=%([\w.\-]+)", text):
        body = re.sub(r", metadata=\{[^}]*\}|(to_apply|calls)=%[\w.\-]+", "", bodies[name])
        for i, word in enumerate(dict.fromkeys(re.findall(r"%[\w.\-]+", body))):
            body = re.sub(re.escape(word) + r"(?![\w.\-])", f"#{i}", body)
        found.add(body)
    return len(found)


def _computations(text: str) -> dict[str, str]:
    return dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*\{\n((?:  .*\n)*)\}", text, re.M))


def launches(text: str, tally: dict[str, int]) -> dict[str, Any]:
    """``open`` says that a loop of unknown length was counted as one trip."""
    bodies = _computations(text)

    def runs(line: str, body: int) -> float | None:
        """For each time that the line is reached."""
        if not (site := re.search(r'op_name="[^"]*(site\d+)\)*/(while|cond)"', line)):
            return None
        return tally.get(f"{site[1]}/{body}", 0) / tally[site[1]] if site[1] in tally else None

    def loop(line: str) -> np.ndarray:
        body, test = (re.search(rf"{x}=%?([\w.\-]+)", line)[1] for x in ("body", "condition"))
        if (count := _fixed_count(line, bodies[test])) is not None:
            return count * cost(body)
        trips, test_and_wait = runs(line, 0), cost(test) + [0, 1, 0]
        each = cost(body) + test_and_wait
        return test_and_wait + (each + [0, 0, 1] if trips is None else trips * each)

    def choice(line: str) -> np.ndarray:
        listed = re.search(r"branch_computations=\{(.*?)\}", line)
        names = re.findall(r"[\w.\-]+", listed[1]) if listed else _false_and_true(line)
        shares = [runs(line, i) for i in range(len(names))]
        if None in shares:
            return min(map(cost, names), key=tuple) + [0, 1, 1]
        mean = sum(share * cost(name) for share, name in zip(shares, names, strict=True))
        return mean + [0, 1, 0]

    def cost(name: str) -> np.ndarray:
        total = np.zeros(3)
        for line in bodies[name].splitlines():
            if " while(" in line:
                total += loop(line)
            elif " conditional(" in line:
                total += choice(line)
            elif " call(" in line:
                total += cost(re.search(r"to_apply=%?([\w.\-]+)", line)[1])
            else:
                total[0] += calls(line) if KERNEL.search(line) else 0
        return total

    kernels, waits, unknown = cost(re.search(r"^ENTRY %?([\w.\-]+)", text, re.M)[1])
    return {"kernels": round(kernels), "waits": round(waits), "open": bool(unknown)}


def calls(line: str) -> int:
    """The limits are those of jaxlib's `gpu/solver_kernels_ffi.cc`."""
    if not (call := re.search(r'= \(?\w+\[([\d,]+)\].*"cusolver_(\w+?)_ffi"', line)):
        return 1
    *stack, m, n = map(int, call[1].split(","))
    count = math.prod(stack)
    is_batched = {
        "gesvdj": max(m, n) <= 32,
        "geqrf": m // count <= 128,
        "getrf": m == n and m // count <= 128,
        "gesvd": False,
        "orgqr": False,
    }
    return 1 if is_batched.get(call[2], True) else count


def _fixed_count(line: str, test: str) -> int | None:
    """A TPU's text does not state it, but compares a counter with it and does nothing else."""
    if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
        return int(known[1])
    operations = set(re.findall(r"[})\]] ([a-z\-]+)\(", test))
    if operations == {"parameter", "get-tuple-element", "constant", "compare"} and "=LT" in test:
        limit = re.search(r" s\d\d\[\]\S* constant\((\d+)\)", test)
        return limit and int(limit[1])
    return None


def _false_and_true(line: str) -> list[str]:
    return [re.search(rf"{x}_computation=%?([\w.\-]+)", line)[1] for x in ("false", "true")]
