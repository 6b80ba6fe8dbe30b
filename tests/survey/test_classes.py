import numpy as np
import pytest

from simstudy.survey.arithmetic import Classes


@pytest.mark.parametrize("count", [1, 3, 10**9])
@pytest.mark.parametrize(("code_sets", "value_sets"), [(1, 1), (1, 4), (4, 1), (4, 4)])
def test_each_unit_gets_the_sum_of_its_class(count, code_sets, value_sets):
    rng = np.random.default_rng(1)
    codes = rng.choice(rng.integers(count, size=6), (5, code_sets, 8))
    values = rng.normal(size=(5, value_sets, 8))
    classes = Classes.among(codes, count)
    together = codes[..., :, None] == codes[..., None, :]
    assert classes.count <= 8
    np.testing.assert_allclose(
        classes.spread(classes.sums(values)), (together * values[..., None, :]).sum(axis=-1)
    )


def test_an_empty_class_keeps_its_place():
    assert Classes(np.array([[[2, 0, 2]]]), 4).sums(np.ones((1, 1, 3), bool)).tolist() == [[[1, 0, 2, 0]]]
