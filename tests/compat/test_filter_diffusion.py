from pathlib import Path

import numpy as np
import pytest

import jdenoise as jd
from jdenoise import methods
from tests import pictures

MODEL = jd.FilterDiffusion.create(levels=[1, 0], filters=4, width=4)
IMAGE = jd.add_noise(pictures.grey(20, 28), 25)


def test_the_released_field_names_still_work():
    assert MODEL.sense is MODEL.response_weights
    assert not MODEL.replace(recall=0 * MODEL.recall).recurrent_weights.any()


def test_weights_by_kind_and_by_stage_are_one_model():
    by_kind = {name: tuple(value) for name, value in vars(MODEL).items() if np.ndim(value) > 1}
    for model in (
        jd.PyramidDiffusion(**by_kind, mu=MODEL.mu, levels=(1, 0)),
        jd.StagedDiffusion(MODEL.stages),
    ):
        np.testing.assert_allclose(model(IMAGE), MODEL(IMAGE), atol=1e-3)
    assert methods.resolve("best").stages[9] == methods.get("best").stages[9]


@pytest.mark.slow
def test_the_non_local_stage_counts_as_part_of_the_one_before():
    model = jd.PyramidDiffusion.create(levels=[1, 0], filters=[4, 6], widths=[4, 4]).with_non_local(width=4)
    states, conductances = zip(*((state(), maps) for state, maps in model.evolve(IMAGE[None])), strict=True)
    assert [len(maps) for maps in conductances] == [6, 4]
    np.testing.assert_allclose(
        np.concatenate(states), jd.StagedDiffusion(model.stages).trajectory(IMAGE)[2:], atol=1e-3
    )
    with pytest.raises(jd.InputError, match="level 1"):
        jd.PyramidDiffusion.create(levels=[0]).with_non_local()


@pytest.mark.parametrize("name", ["best", "fast"])
def test_the_first_releases_files_give_the_pictures_that_it_gave(name):
    folder = Path(__file__).parents[1] / "fixtures" / "shipped-v1"
    with np.load(folder / "pictures.npz") as saved:
        result = jd.denoise(saved["noisy"], folder / f"{name}-grey.npz", sigma=25)
        np.testing.assert_allclose(result, saved[name], atol=1e-3)
