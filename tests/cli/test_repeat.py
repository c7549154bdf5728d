"""`mlouu run --repeat`."""

import csv
import math
import statistics

import pytest
from support import mlouu, read_results
from toy import simulated, write_toy

from mlouu_cli import run_deck


def test_the_spread_of_replicates_matches_their_claimed_error(tmp_path):
    count = 40
    deck = write_toy(tmp_path)
    text = mlouu("run", deck, "--repeat", count, "--seed", 1, cwd=tmp_path).stdout
    record = read_results(tmp_path / "toy.mlouu")
    means = [run["statistics"]["y"]["mean"]["value"] for run in record["runs"]]
    [mean] = (q for q in record["summary"]["quantities"] if q["name"] == "mean(y)")
    assert len(set(means)) == count and "claimed error" in text
    assert mean["spread"] == pytest.approx(statistics.stdev(means))
    assert abs(mean["ratio"] - 1) < 4 / math.sqrt(2 * (count - 1))
    assert record["cost"]["simulations"] == simulated(tmp_path)
    alone = run_deck(deck, seed=record["runs"][3]["seed"], output_dir=tmp_path / "alone")
    assert alone["statistics"] == record["runs"][3]["statistics"]


def test_more_replicates_reuse_the_first_whatever_the_concurrency(tmp_path):
    write_toy(tmp_path, "sampling samples 10 seed 4", environment="tabular_data")
    mlouu("run", "toy.in", "--repeat", 2, "--jobs", 1, cwd=tmp_path)
    first = read_results(tmp_path / "toy.mlouu")["runs"]
    mlouu("run", "toy.in", "--repeat", 3, "--jobs", 2, cwd=tmp_path)
    runs = read_results(tmp_path / "toy.mlouu")["runs"]
    assert [run["statistics"] for run in runs[:2]] == [run["statistics"] for run in first]
    assert simulated(tmp_path) == 30
    assert (tmp_path / "toy.mlouu/replicates/3/dakota_tabular.dat").exists()
    rows = csv.DictReader(mlouu("export", "toy.mlouu", cwd=tmp_path).stdout.splitlines())
    assert [row["replicate"] for row in rows] == ["1"] * 10 + ["2"] * 10 + ["3"] * 10


def test_a_failing_replicate_stops_the_study(tmp_path):
    write_toy(tmp_path)
    (tmp_path / "toy_simulator.py").write_text("def run(inputs): raise ValueError('no mesh')")
    assert "no mesh" in mlouu("run", "toy.in", "--repeat", 4, cwd=tmp_path, status=3).stderr
    assert read_results(tmp_path / "toy.mlouu")["status"] == "failed"


def test_a_study_without_randomness_is_refused(tmp_path):
    write_toy(tmp_path, "list_parameter_study list_of_points 1 0 2")
    assert "--repeat" in mlouu("run", "toy.in", "--repeat", 2, cwd=tmp_path, status=2).stderr
