from served import served
from small_cells import fixed, wait_for, write_cell

import abrlab
from abrlab.testbed.report.swaps import swap_tables
from abrlab.testbed.report.timelines import timeline


def test_a_served_sessions_report_shows_what_was_swapped_and_when(tmp_path, cli):
    (tmp_path / "own.py").write_text(
        "import abrlab\nclass Top(abrlab.Policy):\n def choose(self, seen): return 3"
    )
    with served(write_cell(tmp_path, {"policy": fixed(0)}), "--out", "kept") as server:

        def fetch(*segments):
            now_s = server.state()["now_s"]
            wait_for(lambda: server.state()["now_s"] > now_s + 0.1)  # Past the slot of the swap.
            for segment in segments:
                server.rung(home, segment)

        home = server.new_viewer()
        fetch(0, 1, 2)
        server.change("policy", group="a", policy="own.py:Top")
        fetch(3, 4)
        server.change("scheduler", scheduler="fifo")
        fetch(5)
        summary = server.end()
    assert (summary["scheduler"], summary["clients"][0]["policy"]) == (
        "round-robin, fifo",
        "fixed, own.py:Top",
    )

    result = abrlab.load_result(tmp_path / "kept")
    swaps, periods = swap_tables(result, "")
    assert [row[2:5] for row in swaps.rows] == [
        ["policy of a", "fixed(rung=0)", "own.py:Top"],
        ["scheduler", "round-robin", "fifo"],
    ]
    assert [list(row[2:7]) for row in periods.rows] == [
        ["fixed", "1", "3", "300", "0"],
        ["own.py:Top", "1", "2", "2,400", "1"],
        ["own.py:Top", "1", "1", "2,400", "0"],
    ]
    lanes = timeline(result, [300, 750, 1200, 2400], "black").axes[1]
    assert [line.get_xdata()[0] for line in lanes.lines] == [
        swap["time_seconds"] for swap in summary["swaps"]
    ]
    cli("report", "kept")
    page = (tmp_path / "kept" / "report.html").read_text()
    for words in ("Between the swaps", "fixed(rung=0), then own.py:Top", "round-robin, then fifo"):
        assert words in page
