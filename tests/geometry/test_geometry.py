import numpy as np
import pyproj
import pytest
import shapely
from scipy.integrate import quad

from scalefuse.errors import InputError
from scalefuse.geometry.crs import EARTH_RADIUS, LOCAL, LONLAT, positions, reproject
from scalefuse.geometry.footprints import Footprints
from scalefuse.geometry.grid import Grid
from scalefuse.geometry.named_grids import grid_with_centres, named_grid
from scalefuse.geometry.nodes import make_supports
from scalefuse.geometry.units import floor_times, parse_duration, parse_length

DAY = np.timedelta64(1, "D").astype("timedelta64[ns]")


def test_units():
    assert [parse_length(text) for text in ("9 km", "450m", "2 Metres")] == [9000, 450, 2]
    assert [parse_duration(text) for text in ("8 d", "6 hours", "86400 s")] == pytest.approx(
        [8, 0.25, 1]
    )
    for bad in ("9", "-1 km", "9 d", 9):
        with pytest.raises(InputError):
            parse_length(bad)
    assert floor_times(np.array(["1969-12-31T23"], "M8[ns]"), DAY) == np.datetime64("1969-12-31")


def test_distance_on_the_sphere_is_the_chord():
    one, other = positions(np.array([179.0, 541.0]), np.zeros(2), LONLAT, LONLAT)
    assert np.linalg.norm(one - other) == pytest.approx(2 * EARTH_RADIUS * np.sin(np.radians(1)))


def test_local_metres_mix_with_no_other_system():
    with pytest.raises(InputError, match="local"):
        reproject(np.zeros(1), np.zeros(1), LOCAL, LONLAT)


@pytest.mark.parametrize(
    "edges", [np.arange(31) * 0.1, np.arange(31)[::-1] * 0.1, np.arange(9.0) ** 2]
)
def test_a_point_on_an_edge_belongs_to_the_greater_cell(edges):
    near = [edges, np.nextafter(edges, -np.inf), np.nextafter(edges, np.inf), [np.nan, np.inf]]
    x = np.concatenate(near)
    low, high = np.minimum(edges[:-1], edges[1:]), np.maximum(edges[:-1], edges[1:])
    holds = (low <= x[:, None]) & (
        (x[:, None] < high) | (x[:, None] == high) & (high == high.max())
    )
    _, columns = Grid(LOCAL, edges, np.array([0.0, 1.0])).locate(x, np.full(len(x), 0.5))
    assert columns.tolist() == np.where(holds.any(1), holds.argmax(1), -1).tolist()


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("EASE2_M36", (406, 964)),
        ("ease2-25km", (584, 1388)),
        ("EASE-Grid 2.0 9 km", (1624, 3856)),
        ("ease2_m03", (4872, 11568)),
        ("EASE2 1km", (14616, 34704)),
    ],
)
def test_named_grids_go_round_the_earth(name, shape):
    grid = named_grid(name)
    assert grid.shape == shape
    assert grid.bounds[2] == pytest.approx(17367530.445, abs=0.01)
    lon, lat = reproject(grid.x[100:103], grid.y[200:203], grid.crs, LONLAT)
    assert grid_with_centres(lon, lat, LONLAT).shape == shape


def test_an_unknown_grid_lists_the_known():
    with pytest.raises(InputError, match="EASE2_M09"):
        named_grid("EASE2_M12")


def test_pixel_nodes_are_sub_cell_midpoints():
    nodes = make_supports(Footprints.of("pixel", 0, 0, LOCAL, 36e3, 25e3), 9e3)
    assert np.unique(nodes.x).tolist() == [-13500, -4500, 4500, 13500]
    assert np.unique(nodes.y) == pytest.approx([-25e3 / 3, 0, 25e3 / 3])


def test_a_pixel_on_the_pole_ends_there():
    nodes = make_supports(Footprints.of("pixel", 180, 90, LONLAT, 1), 2e4)
    assert 89.5 < nodes.y.min() < nodes.y.max() < 90


def cosmic_ray_moment(reach):
    def weight(r):
        return (30 * np.exp(-r / 1.6) + np.exp(-r / 100)) * (1 - np.exp(-3.7 * r))

    return quad(lambda r: r**2 * weight(r), 0, reach)[0] / quad(weight, 0, reach, points=[1, 9])[0]


@pytest.mark.parametrize("spacing", [None, 20.0, 1e4])
@pytest.mark.parametrize(
    ("shape", "moment"),
    [
        ("disc", 200**2 / 2),
        ("gaussian", 400**2 / (4 * np.log(2))),
        ("cosmic-ray", cosmic_ray_moment(200)),
    ],
)
def test_round_supports_keep_their_second_moment(shape, moment, spacing):
    nodes = make_supports(Footprints.of(shape, 0, 0, LOCAL, 400), spacing)
    xy = np.c_[nodes.x, nodes.y]
    np.testing.assert_allclose(nodes.average(xy), 0, atol=1e-9)
    np.testing.assert_allclose((xy.T * nodes.weight) @ xy / moment, np.eye(2) / 2, atol=1e-3)


def test_a_disc_is_round_on_the_ground():
    nodes = make_supports(Footprints.of("disc", 179.999, 70, LONLAT, 2000), None)
    centre = np.ones(len(nodes.x))
    metres = pyproj.Geod(ellps="WGS84").inv(179.999 * centre, 70 * centre, nodes.x, nodes.y)[2]
    assert nodes.average(metres**2) == pytest.approx(1000**2 / 2, rel=1e-3)


def test_polygon_nodes_keep_the_centroid():
    outline = shapely.Polygon([(0, 0), (900, 0), (0, 500)]) - shapely.box(100, 100, 250, 200)
    nodes = make_supports(Footprints.of_polygons([outline, None], LOCAL), 50.0)
    centroids = nodes.average(np.c_[nodes.x, nodes.y])
    np.testing.assert_allclose(centroids, [outline.centroid.coords[0], (np.nan, np.nan)])


def test_a_span_has_a_node_at_each_step():
    start = np.array(["2020-01-01", "2020-02-01"], "M8[ns]")
    points = make_supports(Footprints.of("point", [0, 1], 0, LOCAL), None)
    nodes = points.at_times(start, np.array([8, 0]) * DAY, DAY)
    assert (nodes.time == np.append(start[0] + np.arange(8) * DAY, start[1])).all()
    assert nodes.weight.tolist() == [1 / 8] * 8 + [1]


@pytest.mark.parametrize("diameter", [400.0, 2e4, 2e6])
def test_a_cosmic_ray_disc_of_any_size_has_its_nodes_near_the_probe(diameter):
    one = np.ones(1)
    nodes = make_supports(
        Footprints("local", "cosmic-ray", one, one, diameter * one, diameter * one), 50
    )
    assert 50 < np.sqrt(nodes.weight @ (nodes.x**2 + nodes.y**2)) < 150
