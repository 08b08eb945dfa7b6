import json
import re

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import jdenoise as jd
from jdenoise.cli import main
from tests import pictures


def test_evaluate_follows_the_standard_protocol(tmp_path, capsys):
    images = pictures.crops(2)
    folder = pictures.write_folder(tmp_path / "images", images)
    assert main(["evaluate", str(folder), "--method", "fast", "--sigma", "30", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    results = [
        jd.denoise(jd.add_noise(x, 30, seed=k), "fast", sigma=30).clip(0, 255) for k, x in enumerate(images)
    ]
    for name, metric in (("psnr", peak_signal_noise_ratio), ("ssim", structural_similarity)):
        expected = [
            metric(x.astype(float), y.astype(float), data_range=255)
            for x, y in zip(images, results, strict=True)
        ]
        assert report[name] == pytest.approx(np.mean(expected), abs=1e-3)
    assert [image["name"] for image in report["images"]] == ["0.png", "1.png"]


def test_evaluate_names_a_missing_folder(tmp_path, capsys):
    assert main(["evaluate", str(tmp_path / "gone")]) == 1
    assert "there is no folder" in capsys.readouterr().err


def test_the_demo_improves_by_learning_and_draws_its_figure(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo.png"), "--steps", "30"]) == 0
    scores = [float(score) for score in re.findall(r"PSNR (\S+)", capsys.readouterr().out)]
    noisy, before, after, best = scores
    assert noisy < before < after < best
    assert Image.open(tmp_path / "demo.png").width > 1000
