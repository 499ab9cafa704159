import sys

import numpy as np
import pandas as pd
import pytest

from crnflow import traffic


def test_the_synthetic_study_prints_four_tables_and_shows_that_subcells_help(
    example, tmp_path, monkeypatch, capsys
):
    study = example("synthetic_study")
    monkeypatch.setattr(study, "FINE_CELLS", 3000)
    monkeypatch.setattr(sys, "argv", ["study", "--out", str(tmp_path), "--sizes", "11"])
    study.main()
    assert capsys.readouterr().out.count("error, observing") == 4
    table = pd.read_csv(tmp_path / "study.csv").query("observed == 'all' and scheme == 'trm'")
    assert table.speed_error.is_monotonic_decreasing
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_the_real_data_study_finds_space_time_rates_best_in_a_jam(example, tmp_path, monkeypatch):
    table = traffic.synthetic_jam(duration=300, headway=1.5).to_pandas().query("position_m > 640")
    table.to_csv(tmp_path / "synthetic.csv", index=False)
    arguments = [
        str(tmp_path / "synthetic.csv"),
        "--lanes",
        "3",
        "--smoothing",
        "0.01",
        "--out",
        str(tmp_path),
    ]
    monkeypatch.setattr(sys, "argv", ["study", *arguments])
    example("real_data_study").main()
    errors = pd.read_csv(tmp_path / "errors.csv", index_col=[0, 1]).density_error_veh_km
    assert (len(errors), errors.idxmin()) == (12, ("all", "space-time"))
    assert len(list(tmp_path.glob("*.png"))) == 4


def test_optimised_metering_lowers_the_time_spent(example, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["metering", "--out", str(tmp_path)])
    example("ramp_metering").main()
    without, metered = (
        float(line.split(": ")[1].split()[0]) for line in capsys.readouterr().out.splitlines()
    )
    assert metered < 0.95 * without


def test_diffusion_breaks_the_brusselator_into_a_pattern(example, tmp_path):
    run = example("turing_patterns").main(tmp_path / "spots.png", side=48)
    assert run["U"][-1].std() > 10 * run["U"][0].std()
    assert (tmp_path / "spots.png").stat().st_size


def test_the_towns_stochastic_epidemic_ends_near_the_rate_equations(example, tmp_path):
    mean, chance = example("town_epidemic").main(tmp_path / "towns.png")
    assert np.median(chance.amount("R")[:, -1].sum(axis=1)) == pytest.approx(
        mean.amount("R")[-1].sum(), rel=0.02
    )


def test_the_enzyme_fit_finds_the_michaelis_constant_but_not_the_binding_rate(example, tmp_path):
    everything, result = example("enzyme_kinetics").main(tmp_path / "enzyme.png")
    assert everything.unidentifiable == ["k_on"]
    limits = result.confidence_intervals().loc["K_m"]
    assert limits.low < 2.5 < limits.high


def test_the_drug_model_is_recovered_from_repeated_doses(example, tmp_path):
    study = example("repeated_doses")
    assert dict(study.main(tmp_path / "doses.png").parameters) == pytest.approx(study.TRUTH, rel=0.1)


def test_each_town_locks_down_in_its_own_time_and_lowers_its_peak(example, tmp_path):
    without, run = example("town_lockdowns").main(tmp_path / "lockdowns.png")
    firsts = run.events.query("name == 'lockdown'").groupby("node").time.min()
    assert len(firsts) == 4
    assert (np.diff(firsts) > 5).all()
    assert run["I"].max() < without["I"].max() / 4


def test_the_filter_sees_the_contact_rate_of_an_epidemic_fall(example, tmp_path):
    rates = example("epidemic_tracking").main(tmp_path / "tracking.png")
    assert [rates[25:35].mean(), rates[55:70].mean()] == pytest.approx([0.4, 0.18], rel=0.12)


def test_a_neural_rate_law_learns_the_fundamental_diagram(example, tmp_path):
    assert example("learned_rate_law").main(tmp_path / "law.png") < 0.02


def test_a_network_that_is_trained_through_a_road_beats_the_mean_day_on_unseen_ones(example, peer, tmp_path):
    peer("torch")
    learned, usual = example("neural_demand").main(tmp_path / "demand.png")
    assert learned < min(1.5, usual / 3)
