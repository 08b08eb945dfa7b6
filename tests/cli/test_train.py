import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import jdenoise as jd
from jdenoise import methods
from jdenoise.cli import main
from jdenoise.training import run
from jdenoise.training.config import read_config
from jdenoise.training.sharding import join_hosts
from tests import pictures

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONFIG = FIXTURES / "config-v1.toml"
ADAPT = Path(__file__).parents[2] / "configs" / "adapt.toml"
# The command, which kills itself when the checkpoint of step 8 is written but not yet renamed into place.
KILLED_MID_CHECKPOINT = """
import os, signal, sys
from jdenoise.cli import main

def kill_before_the_rename(event, arguments):
    if event == "os.rename" and os.path.basename(arguments[1]) == "8":
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill_before_the_rename)
main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return pictures.write_folder(tmp_path_factory.mktemp("train") / "images", pictures.crops())


@pytest.fixture(scope="module")
def unbroken(data):
    assert main(command(data, data.parent / "unbroken", "output.tensorboard=true")) == 0
    return data.parent / "unbroken"


def command(data, out, *overrides):
    return ["train", str(CONFIG), "--out", str(out), "--data", str(data), *(f"--set={o}" for o in overrides)]


def log(folder):
    records = map(json.loads, (folder / "history.jsonl").read_text().splitlines())
    return [{name: value for name, value in record.items() if name != "seconds"} for record in records]


def assert_same_model(folder, reference, rtol=0.0):
    leaves = [jax.tree.leaves(jd.load(place / "model.npz")) for place in (folder, reference)]
    np.testing.assert_allclose(*leaves, rtol=rtol)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_folder_holds_config_model_history_and_plot(unbroken, data):
    assert read_config(unbroken / "config.toml") == read_config(
        CONFIG, ["output.tensorboard=true"], data=data
    )
    assert jd.load(unbroken / "model.npz").diffusivity.lam > 11
    assert [record["step"] for record in log(unbroken)] == list(range(1, 13))
    assert (unbroken / "history.png").read_bytes().startswith(b"\x89PNG")
    assert b"diffusivity.lam" in next((unbroken / "tensorboard").iterdir()).read_bytes()


def test_it_ends_by_printing_what_it_learned(data, tmp_path, capsys):
    assert main(command(data, tmp_path, "training.steps=3")) == 0
    printed = dict(line.split(" = ") for line in capsys.readouterr().out.splitlines() if " = " in line)
    model = jd.load(tmp_path / "model.npz")
    assert float(printed["diffusivity.lam"]) == pytest.approx(model.diffusivity.lam, rel=1e-3)


def test_a_finished_run_is_replaced_only_when_asked(unbroken, data, tmp_path, capsys):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    before = files(folder)
    assert main(command(data, folder)) == 1
    assert "finished run" in capsys.readouterr().err
    assert main([*command(data, folder, "model.tau=-1"), "--overwrite"]) == 1
    assert files(folder) == before
    assert main([*command(data, folder, "training.steps=2"), "--overwrite"]) == 0
    assert len(log(folder)) == 2
    assert (folder / "notes.txt").read_text() == "mine"


def test_a_run_killed_during_a_checkpoint_write_resumes_to_the_same_parameters(unbroken, data, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED_MID_CHECKPOINT, *command(data, tmp_path)])
    assert killed.returncode == -signal.SIGKILL
    whole, partial = sorted(path.name for path in (tmp_path / "checkpoints").iterdir())
    assert (whole, partial[:2]) == ("4", "8.")
    with (tmp_path / "history.jsonl").open("a") as history:
        history.write('{"step": 9, "lo')
    assert main(command(data, tmp_path)) == 0
    assert_same_model(tmp_path, unbroken)
    assert log(tmp_path) == log(unbroken)


def test_ctrl_c_saves_and_a_changed_config_is_named_on_resuming(unbroken, data, tmp_path, capsys):
    def interrupt(record):
        if record["step"] == 5:
            signal.raise_signal(signal.SIGINT)

    assert run.train(read_config(CONFIG, data=data), tmp_path, on_step=interrupt).step == 6
    assert (tmp_path / "checkpoints" / "6").is_dir()
    assert main(command(data, tmp_path, "noise.sigma=30")) == 1
    assert "noise.sigma was 25.0 and is now 30.0" in capsys.readouterr().err
    assert main(command(data, tmp_path)) == 0
    assert_same_model(tmp_path, unbroken)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_of_each_version_resumes(version, unbroken, data, tmp_path):
    shutil.copytree(FIXTURES / f"checkpoints-v{version}", tmp_path / "checkpoints")
    assert main(command(data, tmp_path)) == 0
    assert log(tmp_path)[0]["step"] == 9
    assert_same_model(tmp_path, unbroken, rtol=1e-5)


def test_a_non_finite_loss_names_the_step_and_keeps_the_last_good_checkpoint(data, tmp_path, capsys):
    reckless = ["optimizer.learning_rate=30", "output.checkpoint_every=1"]
    assert main(command(data, tmp_path, *reckless)) == 1
    last_good = log(tmp_path)[-1]["step"]
    assert f"not finite at step {last_good + 1}" in capsys.readouterr().err
    assert (tmp_path / "checkpoints" / str(last_good)).is_dir()
    assert np.isfinite(jd.load(tmp_path / "model.npz").tau)


def test_four_devices_give_the_parameters_of_one(unbroken, data, tmp_path):
    script = (
        "import sys; from jdenoise.cli import main; from jdenoise.training.sharding import DataParallel\n"
        "assert DataParallel.over_all_devices(4).device_count == 4; sys.exit(main(sys.argv[1:]))"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script, *command(data, tmp_path)], env=environment, check=True)
    assert_same_model(tmp_path, unbroken, rtol=1e-5)
    np.testing.assert_allclose(
        *([r["loss"] for r in log(folder)] for folder in (tmp_path, unbroken)), rtol=1e-4
    )


def test_two_processes_on_loopback_give_the_parameters_of_one(unbroken, data, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    launch = [
        sys.executable,
        "-m",
        "jdenoise",
        *command(data, tmp_path),
        "--coordinator",
        address,
        "--processes=2",
    ]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    hosts = [
        subprocess.Popen([*launch, f"--process-id={k}"], env=environment | {"JAX_PLATFORMS": "cpu"})
        for k in (0, 1)
    ]
    try:
        assert [host.wait(timeout=240) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    assert_same_model(tmp_path, unbroken, rtol=1e-5)
    np.testing.assert_allclose(
        *([r["loss"] for r in log(folder)] for folder in (tmp_path, unbroken)), rtol=1e-4
    )


@pytest.mark.parametrize(("kind", "loss"), [("pairs", "mse"), ("noisy", "sure")])
def test_pairs_and_noisy_images_alone_train_at_their_own_sigma(kind, loss, tmp_path):
    clean = [pictures.grey(64, 64) / 2 + 60] * 3
    noisy = [jd.add_noise(picture, 15, seed=k) for k, picture in enumerate(clean)]
    for name, images in (("clean", clean), ("noisy", noisy)):
        pictures.write_folder(tmp_path / name, [image.round().astype(np.uint8) for image in images])
    config = tmp_path / "config.toml"
    config.write_text(CONFIG.read_text().replace("sigma = 25", "").replace("shrink = 0.1", ""))
    folder = tmp_path / "noisy" if kind == "noisy" else tmp_path
    run.train(
        read_config(config, [f"data.kind={kind}", f"training.loss={loss}"], data=folder), tmp_path / "run"
    )
    model = jd.load(tmp_path / "run" / "model.npz")
    assert model.noise_level == pytest.approx(15, rel=0.1)
    assert model.tau > 0.025


def test_a_warm_start_on_real_pairs_needs_no_option_about_noise(tmp_path, capsys):
    clean = pictures.colour(64, 64) / 2 + 60
    noisy = jd.NoiseModel(3, gain=2).blurred(0.7).sample(clean, 0)
    for name, image in (("clean", clean), ("noisy", noisy)):
        pictures.write_folder(tmp_path / "pairs" / name, [image.round().astype(np.uint8)])
    start = jd.Diffusion(jd.PeronaMalik(30.0), jd.Explicit(), tau=0.05, steps=2, noise_level=25.0)
    jd.save(start, tmp_path / "start.npz")
    settings = [f"--set=training.start={tmp_path / 'start.npz'}", "--set=training.steps=20"]
    assert (
        main(["train", str(ADAPT), "--data", str(tmp_path / "pairs"), "-o", str(tmp_path / "run"), *settings])
        == 0
    )
    (printed,) = re.findall(r"a gain of (\S+) dB over the start$", capsys.readouterr().out, re.MULTILINE)
    scores = []
    for method in ("start.npz", "run"):
        files = [str(tmp_path / "pairs" / "noisy" / "0.png"), "-o", str(out := tmp_path / f"{method}.png")]
        assert main(["denoise", *files, "--method", str(tmp_path / method)]) == 0
        scores.append(float(jd.psnr(np.asarray(Image.open(out)), clean.round(), data_range=255)))
    assert float(printed) == pytest.approx(scores[1] - scores[0], abs=0.03)
    assert float(printed) > 0.2


def test_noisy_images_that_cannot_teach_finish_with_the_start(tmp_path, capsys):
    noisy = jd.NoiseModel(15).blurred(1.0).sample(pictures.grey() / 2 + 60, 0)
    folder = pictures.write_folder(tmp_path / "images", [noisy.round().astype(np.uint8)])
    settings = ["--set=training.start=im-pm", "--set=data.kind=noisy", "--set=training.loss=sure"]
    assert main(["train", str(ADAPT), "--data", str(folder), "-o", str(tmp_path / "run"), *settings]) == 0
    assert "the noise is correlated" in capsys.readouterr().err
    assert jd.load(tmp_path / "run" / "model.npz") == methods.get("im-pm")


def test_a_second_run_into_a_busy_folder_is_refused(unbroken, data, tmp_path, capsys):
    codes = []

    def start_another(record):
        if record["step"] == 5:
            before = files(tmp_path)
            codes.extend(main([*command(data, tmp_path), *flags]) for flags in ([], ["--overwrite"]))
            assert files(tmp_path) == before

    run.train(read_config(CONFIG, data=data), tmp_path, on_step=start_another)
    assert codes == [1, 1]
    assert capsys.readouterr().err.count("another run is training") == 2
    assert_same_model(tmp_path, unbroken)


def test_a_warm_start_resumes_after_its_file_has_gone(unbroken, data, tmp_path):
    start = shutil.copy(unbroken / "model.npz", tmp_path / "first.npz")
    path = tmp_path / "warm.toml"
    path.write_text('training = { start = "first.npz", steps = 4 }\nnoise.sigma = 25\ndata.crop = 12')
    config = read_config(path, data=data)
    run.train(
        config,
        tmp_path / "run",
        on_step=lambda _: signal.raise_signal(signal.SIGINT) if _["step"] == 1 else 0,
    )
    start.unlink()
    assert run.train(config, tmp_path / "run").step == 4
    records = log(tmp_path / "run")
    assert records[0]["tau"] == pytest.approx(jd.load(unbroken / "model.npz").tau, rel=0.04)
    assert records[-1]["validation_loss"] < records[-1]["start_validation_loss"]


def test_coordinator_auto_outside_a_cluster_is_one_line(data, tmp_path, monkeypatch, capsys):
    def find_no_cluster():
        raise ValueError("coordinator_address should be defined.")

    # The real detection may ask a cloud's metadata server.
    monkeypatch.setattr(jax.distributed, "initialize", find_no_cluster)
    assert main([*command(data, tmp_path), "--coordinator", "auto"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "found no Slurm" in line


def test_a_named_coordinator_listens_there_alone_and_detects_nothing(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
    join_hosts("127.0.0.1:1234", 2, 0)
    assert calls == [{"coordinator_bind_address": "127.0.0.1:1234", "cluster_detection_method": "deactivate"}]


def test_an_empty_folder_is_one_line_and_writes_nothing(tmp_path, capsys):
    assert main(command(tmp_path, tmp_path / "run")) == 1
    assert capsys.readouterr().err == f"error: the folder {tmp_path} holds no images\n"
    assert not (tmp_path / "run").exists()
