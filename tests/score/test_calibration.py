"""The studies whose figures stand in docs/after-a-fit.md."""

import pytest

from benchmarks import calibration

pytestmark = pytest.mark.slow


def test_bands_and_forecast_intervals_cover():
    found = calibration.coverage()
    print(found)
    for name, (share, error) in found.items():
        assert abs(share - 0.9) < 3.5 * error, name


def test_the_constancy_test_has_its_size():
    found = calibration.rejections(0.0, 400)
    print(found)
    for (share, _), level in zip(found.values(), (0.05, 0.1), strict=True):
        assert abs(share - level) < 3.5 * (level * (1 - level) / 400) ** 0.5
