"""What the benchmarks write into the docs. Nothing here is timed."""

import pytest

from bench import pages
from bench.__main__ import SECTIONS
from bench.harness import Timed, head, ratio, row

PAGE = "".join(
    f"Of {x}.\n<!-- bench {x} -->\nold {x}\n<!-- end -->\n" for x in ("machine", "a", "b")
)


@pytest.mark.parametrize(("stamp", "other"), [("old machine", "old b"), ("another", "")])
def test_a_page_never_mixes_machines(tmp_path, stamp, other):
    (page := tmp_path / "page.md").write_text(PAGE)
    pages.write(page, "a", r"new \1 ×", stamp)
    assert pages.blocks(page) == {"machine": stamp, "a": r"new \1 ×", "b": other}
    assert all(f"Of {x}.\n" in page.read_text("utf-8") for x in ("machine", "a", "b"))


@pytest.mark.parametrize(
    ("rounds", "shown"),
    [
        ((1.1, 1.1, 1.1), "level"),
        ((0.9, 1.5, 1.6), "level"),
        ((1.4, 1.5, 1.6), "1.5×"),
        ((0.4, 0.5, 0.6), "0.50×"),
    ],
)
def test_a_lead_within_the_noise_is_level(capsys, rounds, shown):
    times = {"ours": Timed(1, 2e-7, (1, 1, 1)), "peer": Timed(rounds[1], None, rounds)}
    head("ours", "absent", "lead")
    row(times["ours"], ratio(times, "absent", "ours"), ratio(times, "peer", "ours"))
    table = f"| ours | lead |\n|---|---|\n| 1.00 s (2e-7) | {shown} |"
    assert pages.tidy(capsys.readouterr().out) == table


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_every_table_in_the_docs_has_a_section_and_was_written(page):
    blocks = pages.blocks(page)
    assert set(blocks) - {pages.STAMP} <= set(SECTIONS)
    assert all(blocks.values())
    assert "with changes" not in blocks[pages.STAMP]
