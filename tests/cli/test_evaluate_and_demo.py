import json
import re

import numpy as np
import pytest
from PIL import Image
from skimage import data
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


def test_the_demo_improves_by_learning_and_draws_its_figure(tmp_path, capsys, monkeypatch):
    detail = data.camera()[:240, :340]
    monkeypatch.setattr(data, "camera", lambda: detail)
    assert main(["demo", "--out", str(tmp_path / "demo.png"), "--steps", "30"]) == 0
    scores = [float(score) for score in re.findall(r"PSNR (\S+)", capsys.readouterr().out)]
    noisy, before, after, best = scores
    assert noisy < before < after < best
    assert Image.open(tmp_path / "demo.png").width > 1000


def test_evaluate_scores_pairs_before_and_after(tmp_path, capsys):
    clean = [pictures.grey(64, 64).astype(np.uint8), pictures.grey(48, 80).astype(np.uint8)]
    noisy = [jd.add_noise(image, 15).round().clip(0, 255).astype(np.uint8) for image in clean]
    pictures.write_folder(tmp_path / "clean", clean)
    pictures.write_folder(tmp_path / "noisy", noisy)
    assert main(["evaluate", str(tmp_path), "--method", "fast", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    for image, x, y in zip(report["images"], noisy, clean, strict=True):
        assert image["noisy"]["psnr"] == pytest.approx(peak_signal_noise_ratio(y, x), abs=1e-3)
        assert image["psnr"] == pytest.approx(peak_signal_noise_ratio(y, jd.denoise(x, "fast")), abs=1e-3)
    assert main(["evaluate", str(tmp_path), "--method", "fast"]) == 0
    assert "on 2 pairs" in capsys.readouterr().out

    Image.fromarray(clean[0]).save(tmp_path / "clean" / "1.png")
    assert main(["evaluate", str(tmp_path), "--method", "fast"]) == 1
    assert "does not match" in capsys.readouterr().err
