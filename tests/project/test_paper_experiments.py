"""examples/paper.py: its protocol against independent references, and one whole run."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from paper_files import made_up_root, no_remote_host, real_root  # noqa: F401
from reference import kronecker_solve

from torch_nrlrg.datasets import ETEXDataset, SwedishTemperatureDataset, load_us_weather

sys.path.append(str(Path(__file__).parents[2] / "examples"))

import paper
from paper_experiments import methods, trials
from paper_experiments.scores import Scores


@pytest.fixture
def sweden(made_up):
    return trials.sweden(SwedishTemperatureDataset(made_up), 8, 0, shuffle=False)


@pytest.mark.parametrize("root", ["made_up", "real"])
@pytest.mark.parametrize("task", ["sweden", "etex"])
def test_the_recursion_equals_a_dense_batch_solve(root, task, request):
    root = request.getfixturevalue(root)
    if task == "sweden":
        trial = trials.sweden(SwedishTemperatureDataset(root), 16, 0, shuffle=False)
    else:
        trial = trials.etex(ETEXDataset(root), 16, 0)
    *_, head = methods.growing(trial, 5, "recursive")
    assert head.beta > 0, "without smoothing, the recursion would have nothing to do"
    expected = kronecker_solve(
        trial.features, trial.targets, trial.adjacency, head.alpha, head.beta
    )
    assert np.abs(head.W.numpy() - expected).max() <= 1e-8 * np.abs(expected).max()


def test_lrg_takes_the_best_pair_of_four_folds(sweden):
    trial = sweden.first_nodes(5)
    features, targets = trial.features.numpy(), trial.targets.numpy()

    def held_out_error(pair):
        error = 0
        for held in np.split(np.arange(8), 4):
            rest = np.setdiff1d(np.arange(8), held)
            weights = kronecker_solve(features[rest], targets[rest], trial.adjacency, *pair)
            error += np.square(features[held] @ weights - targets[held]).sum()
        return error

    pairs = [(alpha, beta) for alpha in methods.ALPHAS.tolist() for beta in methods.BETAS.tolist()]
    head, plain = methods.lrg(trial), methods.lr(trial)
    assert (head.alpha, head.beta) == min(pairs, key=held_out_error)
    assert (plain.alpha, plain.beta) == min((p for p in pairs if p[1] == 0), key=held_out_error)
    grown = methods.nr_lrg(sweden)
    assert (grown.alpha, grown.beta, grown.num_nodes) == (head.alpha, head.beta, 25)


def test_sweden_forecasts_two_days_ahead_and_tests_on_the_last_26(made_up):
    data = SwedishTemperatureDataset(made_up)
    trial = trials.sweden(data, 64, 0, shuffle=False)
    assert torch.equal(trial.features, data.temperature[:64])
    assert torch.equal(trial.test_features, data.temperature[64:90])
    assert torch.equal(trial.test_targets, data.temperature[66:92])
    clean = data.temperature[2:66]
    snr = 10 * np.log10(float(clean.square().sum() / (trial.targets - clean).square().sum()))
    assert snr == pytest.approx(10, abs=0.6)  # four standard errors of 1,600 noise values


def test_no_test_day_is_trained_on(made_up):
    for trial in (
        trials.sweden(SwedishTemperatureDataset(made_up), 64, 0, shuffle=True),
        trials.etex(ETEXDataset(made_up), 40, 0),
        trials.us_stations(load_us_weather(complete_only=True), 256, 0, snr_db=0),
    ):
        assert not (trial.features[:, None] == trial.test_features).all(-1).any()


def test_etex_gaps_are_filled_for_training_and_left_out_of_the_score(made_up):
    drawn = [trials.etex(ETEXDataset(made_up), 8, seed) for seed in range(2)]
    assert drawn[0].targets.isfinite().all()
    assert drawn[0].test_targets.isnan().any()
    scores = Scores.of(
        drawn, {"half": lambda trial: lambda _: trial.test_targets.nan_to_num(9) / 2}
    )
    assert scores.nmse("half") == pytest.approx([10 * np.log10(1 / 4)] * 3)


def test_intervals_are_paired_and_as_wide_as_theory_says():
    errors = 1 + 0.1 * np.random.default_rng(0).normal(size=200)
    scores = Scores(np.ones(200), {"worse": 2 * errors, "better": errors})
    assert scores.gain("better", over="worse") == pytest.approx([10 * np.log10(2)] * 3)
    _, low, high = scores.nmse("better")
    standard_error = 10 / np.log(10) * errors.std() / errors.mean() / np.sqrt(200)
    assert high - low == pytest.approx(2 * 1.96 * standard_error, rel=0.05)


def test_a_wrong_recursion_stops_the_run(sweden, monkeypatch):
    grow = methods.NRLRGHead.grow
    monkeypatch.setattr(
        methods.NRLRGHead, "grow", lambda head, edges, targets: grow(head, edges, targets * 1.00001)
    )
    with pytest.raises(SystemExit, match="must agree"):
        paper.check_recursion("Sweden", lambda *_: sweden.first_nodes(7), [8])


def test_one_command_writes_the_figures_and_tables(made_up, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(methods, "ALPHAS", methods.ALPHAS[3:5])  # to save time
    paper.main(["--root", str(made_up), "--out", str(tmp_path / "out"), "--quick"])
    for name in "abc":
        assert imread(tmp_path / f"out/paper_{name}.png").std() > 0
    report = (tmp_path / "out/results.md").read_text(encoding="utf-8")
    assert report in capsys.readouterr().out
    assert "nan" not in report
    for task in "Sweden, random split", "ETEX", "US, 10 dB", "US, 0 dB":
        assert report.count(f"| {task} |") == 2


def test_offline_it_lists_all_five_files(tmp_path):
    with pytest.raises(SystemExit) as raised:
        paper.main(["--root", str(tmp_path)])
    assert str(raised.value).count(f".mat as {tmp_path}") == 5
