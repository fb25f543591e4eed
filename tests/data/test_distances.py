import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatialjax as sj

CITIES = pd.DataFrame(
    {"lat": [51.5, 48.9, -33.9], "lon": [-0.1, 2.4, 151.2]}, index=["London", "Paris", "Sydney"]
)
TRIANGLE = pd.DataFrame(
    [[0, 3, 4], [3, 0, 5], [4, 5, 0]], index=list("abc"), columns=list("abc"), dtype=float
)


def test_planar_coordinates():
    found = sj.Distances.from_coordinates([[0, 0], [3, 0], [0, 4]], units=list("abc"))
    assert found == sj.Distances(TRIANGLE.iloc[:, ::-1])
    assert found.aligned(pd.Index(list("cab"))).matrix[0].tolist() == [0, 4, 5]


@pytest.mark.parametrize(
    "build",
    [
        lambda: sj.Distances.from_coordinates(CITIES),
        lambda: sj.Distances.from_coordinates(CITIES[["lon", "lat"]].to_numpy(), lonlat=True),
        lambda: sj.Distances.from_coordinates(
            geopandas.GeoSeries.from_xy(CITIES["lon"], CITIES["lat"], crs=4326)
        ),
    ],
)
def test_great_circles_match_pyproj(build):
    sphere = pyproj.Geod(a=6371.0088, f=0)
    expected = [
        [sphere.inv(a.lon, a.lat, b.lon, b.lat)[2] for b in CITIES.itertuples()] for a in CITIES.itertuples()
    ]
    assert_allclose(build().matrix, expected, rtol=1e-10)


def test_spearman_metric():
    series = np.random.default_rng(0).integers(0, 9, size=(30, 4))
    assert_allclose(
        sj.Distances.from_spearman(series).matrix ** 2, 2 * (1 - stats.spearmanr(series)[0]), atol=1e-14
    )


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"ab": np.nan}, "missing or infinite: nan from 'a' to 'b'"),
        ({"bc": -1, "cb": -1}, "negative: -1 from 'b' to 'c'"),
        ({"ca": 4.1}, "not symmetric: 4 from 'a' to 'c'"),
        ({"ab": 0, "ba": 0}, "distance zero: 0 from 'a' to 'b'"),
        ({"cc": 1}, "diagonal: 1 for unit 'c'"),
    ],
)
def test_bad_distances_are_refused_by_name(entries, message):
    frame = TRIANGLE.copy()
    for (i, j), value in entries.items():
        frame.loc[i, j] = value
    with pytest.raises(sj.InputError, match=message):
        sj.Distances(frame)


def test_swapped_coordinates_are_refused():
    with pytest.raises(sj.InputError, match="out of range for 'Sydney'"):
        sj.Distances.from_coordinates(CITIES.set_axis(["x", "y"], axis=1), lonlat=True)
