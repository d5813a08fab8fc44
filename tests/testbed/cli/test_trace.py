import json

import pytest

CSV = "time (s),rate (kbit/s)\n0,1000\n2,0\n4,5000\n"


@pytest.fixture(autouse=True)
def _files(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/bus.csv").write_text(CSV)
    (tmp_path / "in/bare.txt").write_text("0 1\n6 4\n")


def test_it_says_what_it_understood(cli):
    facts = json.loads(cli("trace", "in/bus.csv", "--json").stdout)
    expected = {"format": "csv", "duration_seconds": 6, "mean_kbps": 2000, "zero_seconds": 2}
    assert {key: facts[key] for key in expected} == expected
    assert "2 traces, 12 s in all, 3,000.0 kbit/s on average" in cli("trace", "in").stdout


def test_options_settle_the_units_of_a_conversion(cli):
    assert cli("trace", "in/bare.txt", "--rate-unit", "MB/s", "--to", "pensieve").stdout == "0\t32\n6\t32\n"


def test_a_folder_converts_to_a_folder_of_traces_alone(cli, tmp_path):
    cli("trace", "in", "--to", "sabre", "--out", "in")
    assert sorted(file.name for file in (tmp_path / "in-2").iterdir()) == ["bare.txt.json", "bus.csv.json"]
    assert json.loads(cli("trace", "in-2", "--json").stdout)["mean_kbps"] == 3000


def test_the_input_is_never_overwritten(cli, tmp_path):
    done = cli("trace", "in/bus.csv", "--to", "sabre", "--out", "in/../in/bus.csv", status=2)
    assert "never overwritten" in done.stderr
    assert (tmp_path / "in/bus.csv").read_text() == CSV


def test_it_names_its_columns_and_units(cli):
    facts = json.loads(cli("trace", "in/bus.csv", "--json").stdout)
    assert facts["columns"] == {"time": "time (s)", "rate": "rate (kbit/s)", "latency": None}
    assert (facts["units"], facts["warnings"]) == ({"time": "s", "rate": "kbit/s", "latency": None}, [])
    assert "time from column 1 (s), rate from column 2 (Mbit/s), and no latency" in cli("trace", "in").stdout


def test_a_file_of_several_series_is_as_a_folder(cli, tmp_path):
    (tmp_path / "two.csv").write_text("user,t_s,kbps\n../a,0,4000\nb,0,800\n../a,1,4000\nb,1,800\n")
    facts = json.loads(cli("trace", "two.csv", "--json").stdout)
    assert [each["mean_kbps"] for each in facts["traces"]] == [4000, 800]
    assert "2 series" in facts["warnings"][0]
    assert "2 series" in cli("trace", "two.csv", "--to", "sabre", "--out", "out").stderr
    assert len(list((tmp_path / "out").iterdir())) == 2


def test_a_scenario_and_a_replay_take_the_options_that_settle_a_file(cli, tmp_path):
    rows = [
        f"0{day}/02/2024 10:00,{way},500000,{took}\n" for day in (1, 2) for way, took in (("a", 1), ("b", 99))
    ]
    (tmp_path / "log.csv").write_text("date,who,bytes,spent\n" + "".join(rows))
    options = {
        "date_order": "dmy",
        "duration_column": "spent",
        "duration_unit": "s",
        "series_column": "who=a",
    }
    flags = [word for key, value in options.items() for word in (f"--{key.replace('_', '-')}", value)]
    assert "--date-order dmy or --date-order mdy" in " ".join(
        cli("trace", "log.csv", status=2).stderr.split()
    )
    assert json.loads(cli("trace", "log.csv", "--json", *flags).stdout)["mean_kbps"] == 4000
    movie = {"segment_duration_ms": 1000, "bitrates_kbps": [300], "segment_sizes_bits": [[300_000]] * 8}
    (tmp_path / "movie.json").write_text(json.dumps(movie))
    done = cli("replay", "--traces", "log.csv", "--sizes", "movie.json", "--policy", "rate", *flags)
    assert "1 trace," in done.stdout
    table = ", ".join(f'{key} = "{value}"' for key, value in options.items())
    (tmp_path / "s.toml").write_text(
        '[media]\nsizes = "movie.json"\n[[clients]]\ncount = 2\npolicy = "rate"\ntrace = "log.csv"\n'
        f"trace_options = {{ {table} }}\n"
    )
    clients = json.loads(cli("run", "s.toml", "--json").stdout)["clients"]
    assert [client["stall_seconds"] for client in clients] == [0, 0]


def test_runs_sweeps_and_replays_pass_the_warnings_on_in_few_lines(cli, tmp_path):
    for n in range(5):
        (tmp_path / f"in/gap-{n}.csv").write_text(f"t_s,kbps,rtt\n0,{900 + n},30\n1,-,30\n2,800,30\n")
    (tmp_path / "two.csv").write_text("user,t_s,kbps\na,0,4000\nb,0,100\na,1,4000\nb,1,100\n")
    movie = {"segment_duration_ms": 1000, "bitrates_kbps": [300], "segment_sizes_bits": [[300_000]] * 8}
    (tmp_path / "movie.json").write_text(json.dumps(movie))
    (tmp_path / "s.toml").write_text(
        'training_traces = "in"\ntraining_trace_options = { latency_column = "none" }\n'
        '[media]\nsizes = "movie.json"\n[[clients]]\ncount = 2\npolicy = "rate"\ntrace = "two.csv"\n'
    )
    run = json.loads(cli("run", "s.toml", "--json").stdout)
    split, filled = (each for each in run["warnings"] if ".csv" in each)
    assert "2 series" in split
    assert "gap-0.csv: rows that are empty were filled" in filled
    assert "Likewise in 4 more" in filled
    assert [client["stall_seconds"] > 0 for client in run["clients"]] == [False, True]
    assert filled in cli("sweep", "s.toml", "--seeds", "1", "--workers", "1").stderr
    replay = ("replay", "--traces", "in", "--sizes", "movie.json", "--policy", "rate", "--json")
    done = cli(*replay, "--latency-column", "none")
    assert json.loads(done.stdout)["warnings"] == [filled]
    assert filled in done.stderr
