import functools
import os
import traceback

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from PIL import Image

import jdenoise as jd
from jdenoise.cli import cache, main
from jdenoise.cli.file_denoiser import FileDenoiser
from jdenoise.errors import JdenoiseWarning
from jdenoise.inference import programs
from tests import pictures


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JDENOISE_CACHE_DIR", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    suites_own = jax.config.jax_compilation_cache_dir, jax.config.jax_compilation_cache_max_size
    least_seconds = jax.config.jax_persistent_cache_min_compile_time_secs
    use_cache(None, -1)
    yield tmp_path / "xdg" / "jdenoise"
    use_cache(*suites_own)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)


def use_cache(folder, max_size):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_compilation_cache_max_size", max_size)
    reset_cache()


def start_afresh():
    use_cache(None, -1)
    cache.use_compilation_cache()


def run_afresh():
    """Compile a function that JAX has not seen in this process. Return the number of hits on disk."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        start_afresh()
        assert jax.jit(lambda x: 3 * x + 1)(np.float32(2)) == 7
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return events.count("/jax/compilation_cache/cache_hits")


def test_a_second_run_loads_from_a_private_folder(folder):
    assert [run_afresh(), run_afresh()] == [0, 1]
    assert folder.stat().st_mode & 0o777 == 0o700


def test_a_damaged_entry_changes_no_result_and_an_empty_one_is_replaced(folder):
    run_afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="compilation cache"):
        assert run_afresh() == 0
    entry.write_bytes(b"")  # as a full disk leaves it
    assert [run_afresh(), run_afresh()] == [0, 1]


def test_a_program_is_traced_again_only_if_it_or_its_stored_trace_has_changed(folder, monkeypatch):
    traces = []

    def scaled(values, model):
        traces.append(model.steps)
        return model.steps * values

    def is_traced(size, factor):
        before, values = len(traces), np.arange(size, dtype="f4")
        model = jd.Diffusion(jd.ROF(1.0), tau=1.0, steps=factor)
        start_afresh()
        # A new function each time, as in a new process.
        result = programs.run(functools.wraps(scaled)(lambda *parts: scaled(*parts)), values, model)
        np.testing.assert_array_equal(result, factor * values)
        return len(traces) > before

    assert [is_traced(*case) for case in [(3, 2), (3, 2), (4, 2), (3, 5), (3, 2)]] == [1, 0, 1, 1, 0]
    for entry in folder.glob("*-trace"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert [is_traced(3, 2), is_traced(3, 2)] == [1, 0]
    monkeypatch.setattr(programs, "_sources", lambda: "another release")
    assert is_traced(3, 2)
    cache.prune(folder, 0)
    assert not any(folder.iterdir())


@pytest.mark.parametrize(("opened", "mode"), [(".", 0o777), (".", 0o770), (".", 0o1777), ("..", 0o777)])
def test_a_folder_that_others_can_write_to_is_not_used(opened, mode, folder):
    run_afresh()
    (folder / opened).chmod(mode)
    with pytest.warns(JdenoiseWarning, match="others can write"):
        assert run_afresh() == 0


def test_another_users_folder_is_not_used(folder, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(JdenoiseWarning, match="others can write"):
        assert cache.private_folder() is None


def test_the_environment_moves_or_disables_it(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JDENOISE_CACHE_DIR", "off")
    assert [run_afresh(), run_afresh()] == [0, 0]
    monkeypatch.setenv("JDENOISE_CACHE_DIR", str(tmp_path / "elsewhere"))
    run_afresh()
    assert any((tmp_path / "elsewhere").iterdir()) and not folder.exists()


def test_a_folder_that_cannot_be_made_fails_nothing(folder):
    folder.parent.write_text("a file is in the way")
    assert run_afresh() == 0


def test_the_oldest_entries_go_first_and_other_files_stay(folder, monkeypatch):
    folder.mkdir(parents=True, mode=0o700)
    names = ["notes-cache", *(f"jit_f-{age:064x}-cache" for age in range(4))]
    for time, name in enumerate(names):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (time, time))
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    start_afresh()
    assert {path.name for path in folder.iterdir()} == {names[0], *names[-2:]}


def test_the_command_denoises_with_the_cache_on(folder, tmp_path, monkeypatch):
    seen = []

    def apply(denoiser, image, *_):
        seen.append(jax.config.jax_compilation_cache_dir)
        return image

    monkeypatch.setattr(FileDenoiser, "apply", apply)
    np.save(tmp_path / "a.npy", np.eye(8))
    assert main(["denoise", str(tmp_path / "a.npy"), "-o", str(tmp_path / "b.npy")]) == 0
    assert seen == [str(folder.resolve())]


@pytest.mark.parametrize("draw", [pictures.grey, pictures.colour])
def test_the_programs_that_are_compiled_ahead_are_those_that_denoising_needs(draw, tmp_path, monkeypatch):
    asked, program = {True: set(), False: set()}, programs._program

    def spy(*key):
        is_ahead = any(frame.name == "compile_for_windows" for frame in traceback.extract_stack())
        asked[is_ahead].add(key)
        return program(*key)

    monkeypatch.setattr(programs, "_program", spy)
    Image.fromarray(jd.add_noise(draw(64, 64), 10).clip(0, 255).astype(np.uint8)).save(tmp_path / "in.png")
    assert (
        main(["denoise", str(tmp_path / "in.png"), "-o", str(tmp_path / "out.png"), "--method", "fast"]) == 0
    )
    assert len(asked[True]) == 2 and asked[True] <= asked[False]
