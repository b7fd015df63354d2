"""The README, the docs, their examples and the notebooks all run."""

import json
import os
import re
import shlex
import socket
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import RANDOMIZED, ROOT, decaying, error, python, singular_values

slow = pytest.mark.slow
EXAMPLES = ROOT / "docs" / "examples"
PAGES = [
    page
    for page in sorted(ROOT.glob("docs/*.md"))
    if re.search("```python|\njaxqlp ", page.read_text("utf-8"))
]


# A line that prints "the truth" is compared with the line printed before it, to four digits unless
# its comment says otherwise.
TRUTH = re.compile(r"^(print\(.*\))  # the truth(?:, to ([\d.]+) %)?.*$", re.MULTILINE)
COMPARING = """
import builtins, numpy
printed = []
def print(*values):
    printed.append(values[0])
    builtins.print(*values)
def compare(rtol):
    found, truth = (numpy.asarray(x, float) for x in printed[-2:])
    assert found.shape == truth.shape
    assert abs(found - truth).max() <= rtol * abs(truth).max(), printed[-2:]
"""


def optimize_for_studies(path, monkeypatch):
    """Thousands of trials or of matrices repay XLA's optimizations, which the tests turn off."""
    if re.search(r"bounds\.simulate\(|100_000", path.read_text("utf-8")):
        monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace("level=0", "level=1"))


def run_page(page, folder):
    """Run a page's Python blocks as one program, then its `jaxqlp` commands."""
    text = page.read_text("utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    code, claims = TRUTH.subn(lambda m: f"{m[1]}; compare({m[2] or 0.01} / 100)", code)
    assert claims == text.count("# the truth")
    done = python("-c", COMPARING + code, cwd=folder)
    for command in re.findall(r"^jaxqlp ((?:decompose|pca) .*)$", text, re.MULTILINE):
        python("-m", "jaxqlp", *shlex.split(command, comments=True), cwd=folder)
    for shown in re.findall(r"```\n\n```text\n(.*?)```", text, re.DOTALL):
        assert shown in done.stdout
    return done.stdout


def test_readme_prints_estimates_near_the_truth(tmp_path, monkeypatch):
    optimize_for_studies(ROOT / "README.md", monkeypatch)
    assert "nan" not in run_page(ROOT / "README.md", tmp_path)


def test_a_page_that_prints_a_wrong_result_fails(tmp_path):
    (page := tmp_path / "page.md").write_text("```python\nprint(1.001)\nprint(1)  # the truth\n```")
    with pytest.raises(AssertionError, match="1.001"):
        run_page(page, tmp_path)


@slow
def test_manual_shows_what_its_command_prints(tmp_path):
    shown = re.search(
        r"```console\n\$ (.*?)\n(.*?)…", (ROOT / "docs/commands.md").read_text("utf-8"), re.S
    )
    python(EXAMPLES / "wine.py", cwd=tmp_path)
    assert shown[2] in python("-m", *shlex.split(shown[1]), cwd=tmp_path).stdout
    assert (tmp_path / "wine.png").stat().st_size


@slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_docs(page, tmp_path, monkeypatch):
    optimize_for_studies(page, monkeypatch)
    assert "nan" not in run_page(page, tmp_path)


@slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    def pictures(notebook):
        return sum(
            "image/png" in out.get("data", {})
            for c in notebook.cells
            for out in c.get("outputs", [])
        )

    optimize_for_studies(path, monkeypatch)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    nbclient.NotebookClient(
        notebook, timeout=580, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert pictures(notebook) == stored
    if not stored:  # the check of a device
        table = "".join(out.get("text", "") for out in notebook.cells[-1].outputs)
        assert re.search(r"^(\d\d) of \1 cases are right", table, re.MULTILINE), table


@pytest.mark.parametrize(
    "where", ["clone", "beside", "wheel", "zip", "upload", "SOURCE", "nowhere"]
)
def test_first_cell_of_the_notebooks_finds_the_package(where, tmp_path, monkeypatch):
    (cell,) = {
        "".join(json.loads(path.read_text("utf-8"))["cells"][0]["source"])
        for path in ROOT.glob("notebooks/*.ipynb")
    }

    def archive(name, entry):
        with zipfile.ZipFile(tmp_path / name, "w") as file:
            file.writestr(entry, "")

    archive("data.zip", "data.csv")
    monkeypatch.chdir(tmp_path)
    wanted = "jaxqlp-0.1.0-py3-none-any.whl"
    if where in ("clone", "beside"):
        (tmp_path / (wanted := "copy") / "jaxqlp").mkdir(parents=True)
        (tmp_path / "copy/pyproject.toml").touch(), (tmp_path / "copy/jaxqlp/__init__.py").touch()
        monkeypatch.chdir("copy/jaxqlp" if where == "clone" else ".")
    elif where == "wheel":
        archive(wanted.replace(".whl", " (1).whl"), "jaxqlp/__init__.py")
    elif where == "zip":
        archive(wanted := "main.zip", "repository-main/jaxqlp/__init__.py")
    elif where == "upload":
        files = SimpleNamespace(upload=lambda: archive(wanted, "jaxqlp/__init__.py"))
        monkeypatch.setitem(sys.modules, "google.colab", SimpleNamespace())
        monkeypatch.setitem(sys.modules, "google.colab.files", files)
    elif where == "SOURCE":
        cell = cell.replace('SOURCE = ""', f'SOURCE = "{wanted}"')
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr("subprocess.check_call", (commands := []).append)
    if where == "nowhere":
        with pytest.raises(RuntimeError, match="set SOURCE"):
            exec(cell, {})
    else:
        exec(cell, {})
        assert os.path.basename(commands[0][-2]) == wanted


@slow
def test_training_with_rqlp_keeps_up_with_the_svd(rng, tmp_path):
    """On a tiny GPT-2 that reads characters, so that nothing is downloaded."""
    import safetensors.numpy
    import tokenizers

    width = 48
    letters = {chr(i): i - 32 for i in range(32, 127)}
    tokenizers.Tokenizer(tokenizers.models.BPE(letters, [])).save(str(tmp_path / "tokenizer.json"))
    (tmp_path / "config.json").write_text('{"n_head": 2}')
    weights = {f"{name}.weight": rng.normal(0, 0.1, (95, width)) for name in ("wte", "wpe")}
    for name in "h.0.ln_1", "h.0.ln_2", "h.1.ln_1", "h.1.ln_2", "ln_f":
        weights |= {f"{name}.weight": np.ones(width), f"{name}.bias": np.zeros(width)}
    sides = {"attn.c_attn": (1, 3), "attn.c_proj": (1, 1), "mlp.c_fc": (1, 4), "mlp.c_proj": (4, 1)}
    for h in "h.0", "h.1":
        for name, (m, n) in sides.items():
            weights[f"{h}.{name}.weight"] = rng.normal(0, 0.02, (m * width, n * width))
            weights[f"{h}.{name}.bias"] = np.zeros(n * width)
    weights = {name: x.astype("f4") for name, x in weights.items()}
    safetensors.numpy.save_file(weights, tmp_path / "model.safetensors")
    flags = "--model", tmp_path, "--rank", 8, "--steps", 400, "--rate", 3e-3
    out = python(EXAMPLES / "low_rank_training.py", *flags).stdout
    cold, warm, exact = np.array(re.findall(r"loss (\S+) -> (\S+),.*misses (\S+)%", out), float)
    for first, last, missed in (cold, warm):  # The frequencies of the letters give about 3.3.
        assert last < 3.5 < np.log(95) < first and last < 1.1 * exact[1]
        assert 0 < missed < (1 + 8 / (10 - 1)) * exact[2]  # Halko, Martinsson and Tropp, 10.5


@slow
def test_two_processes_each_read_their_own_rows(rng, key, tmp_path):
    np.save(path := tmp_path / "a.npy", a := decaying(rng, 600, 50, np.float32))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def run(i):
        flags = "--process", i, "--coordinator", address
        done = python(EXAMPLES / "two_processes.py", path, *flags, env={"JAX_PLATFORMS": "cpu"})
        return json.loads(done.stdout[done.stdout.index("{") :].splitlines()[0])

    with ThreadPoolExecutor() as pool:
        reports = list(pool.map(run, range(2)))
    assert [report["rows_read"] for report in reports] == [[[0, 300]], [[300, 600]]]
    for report in reports:
        np.testing.assert_allclose(report["tracker"], singular_values(a)[:10], rtol=1e-3)
    for name, method in RANDOMIZED.items():
        f = method(key, a, 10)
        for report in reports:
            np.testing.assert_allclose(report[name]["values"], f.values, rtol=1e-4)
            assert report[name]["error"] == pytest.approx(error(a, f), rel=1e-4)
            assert report[name]["own_rows_of_Q"] == 300
