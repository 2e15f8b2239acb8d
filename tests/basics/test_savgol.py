import numpy as np
import pytest
from scipy.signal import savgol_filter

from haloscope.basics.numerics import savgol


def local_fit(values, good, centre, half_width, degree):
    x = np.arange(centre - half_width, centre + half_width + 1)
    x = x[good[x]]
    return np.polynomial.Legendre.fit(x, values[x], degree)(centre)


@pytest.mark.parametrize(
    ("half_width", "degree"), [(2, 0), (5, 3), (50, 4), (300, 6), (500, 4), (500, 10), (1500, 4)]
)
class TestEveryWindow:
    def test_is_the_local_least_squares_fit(self, half_width, degree):
        values = np.random.default_rng(0).normal(size=6001)
        good = np.ones(6001, bool)
        smooth = savgol.smooth(values[None], ~good[None], half_width, degree)[0]
        for centre in (half_width, 3000, 6000 - half_width):
            expected = local_fit(values, good, centre, half_width, degree)
            assert smooth[centre] == pytest.approx(expected, abs=1e-10)

    def test_keeps_polynomials_whatever_the_masked_bins_hold(self, half_width, degree):
        random = np.random.default_rng(1)
        x = np.linspace(-1, 1, 9000)
        truth = np.polynomial.legendre.legval(x, random.normal(size=(degree + 1, 4)))
        bad = np.zeros(truth.shape, bool)
        bad[:, 20::37] = True
        bad[0, 3000 : 3000 + half_width // 5 + 1] = True
        bad[1, 4000:5600] = True
        bad[2, :half_width] = True
        smooth = savgol.smooth(np.where(bad, np.nan, truth), bad, half_width, degree)
        assert np.isfinite(smooth).all()
        np.testing.assert_allclose(smooth[~bad], truth[~bad], atol=1e-7)


def test_agrees_with_scipy_where_scipy_is_right():
    values = np.random.default_rng(2).normal(size=(3, 400))
    ours = savgol.smooth(values, np.zeros(values.shape, bool), 12, 4)
    np.testing.assert_allclose(ours, savgol_filter(values, 25, 4), atol=1e-10)


def test_masked_noise_gives_nearly_the_exact_masked_fit():
    values = np.random.default_rng(3).normal(size=5000)
    good = np.ones(5000, bool)
    for start in range(100, 4900, 120):
        good[start : start + 13] = False
    smooth = savgol.smooth(values[None], ~good[None], 500, 4)[0]
    exact = [local_fit(values, good, centre, 500, 4) for centre in range(500, 4500, 50)]
    assert np.std(smooth[500:4500:50] - exact) < 0.1 * np.std(exact)


def test_a_row_does_not_depend_on_its_batch():
    random = np.random.default_rng(4)
    values, bad = random.normal(size=(5, 3000)), random.random((5, 3000)) < 0.02
    bad[:, 700:730] = True
    together = savgol.smooth(values, bad, 200, 6)
    alone = [savgol.smooth(values[[i]], bad[[i]], 200, 6)[0] for i in range(5)]
    np.testing.assert_allclose(together, alone, atol=1e-11)


def test_a_wholly_masked_row_has_no_baseline_and_spoils_no_other():
    bad = np.zeros((2, 500), bool)
    bad[0] = True
    smooth = savgol.smooth(np.ones((2, 500)), bad, 50, 4)
    assert np.isnan(smooth[0]).all()
    np.testing.assert_allclose(smooth[1], 1)
