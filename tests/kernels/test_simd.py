"""Each operation on packs, against NumPy, in both precisions."""

import numba
import numpy as np
import pytest

from scalefuse.kernels import simd
from scalefuse.kernels.layout import PACK_BYTES

compiled = numba.njit(error_model="numpy")


@pytest.fixture(params=[np.float32, np.float64])
def numbers(request):
    """400 numbers, and how many make a pack."""
    values = np.random.default_rng(0).uniform(0.5, 4, 400).astype(request.param)
    return values, PACK_BYTES // values.itemsize


@compiled
def arithmetic(values, out):
    lanes = simd.lanes_of(values)
    a, b = simd.load(values, 3), simd.load(values, 101)
    c = simd.repeat(values, 2)
    c += a
    c *= b
    c -= 1
    results = (a + b, a - b, a * b, a / b, 1 - a, 3.0 / a, a * 0.5, c, simd.sqrt(a))
    for k in range(len(results)):
        simd.store(out, 1 + k * lanes, results[k])
    return lanes, simd.lane(a, lanes - 1)


def test_arithmetic_at_any_alignment_touches_only_its_own_lanes(numbers):
    values, lanes = numbers
    out = np.zeros(9 * lanes + 2, values.dtype)
    a, b = values[3 : 3 + lanes], values[101 : 101 + lanes]
    assert arithmetic(values, out) == (lanes, a[-1])
    expected = [a + b, a - b, a * b, a / b, 1 - a, 3 / a, a / 2, (2 + a) * b - 1, np.sqrt(a)]
    np.testing.assert_allclose(out, np.r_[0, *expected, 0], rtol=8 * np.finfo(values.dtype).eps)


@compiled
def compare(one, other, out):
    a, b = simd.load(one, 0), simd.load(other, 0)
    simd.store(out[0], 0, simd.larger(a, b))
    simd.store(out[1], 0, simd.smaller(a, b))
    return simd.any_positive(a)


def test_comparisons_give_the_second_where_either_is_nan(numbers):
    values, lanes = numbers
    one, other, out = -values[:lanes], -values[-lanes:], np.empty((2, lanes), values.dtype)
    one[0], one[1], other[2] = 0, np.nan, np.nan
    assert not compare(one, other, out)
    expected = np.where(np.isnan(one), other, [np.maximum(one, other), np.minimum(one, other)])
    np.testing.assert_array_equal(out, expected)
    for positive in np.eye(lanes, dtype=values.dtype):
        assert compare(positive, other, out)


@compiled
def decays(values):
    out = np.empty_like(values)
    for k in range(0, len(values), simd.lanes_of(values)):
        simd.store(out, k, simd.decay(simd.load(values, k)))
    return out


def test_decay_is_the_exponential_until_it_is_negligible(numbers):
    kind = numbers[0].dtype
    limit, eps = 40 if kind == np.float32 else 200, np.finfo(kind).eps
    x = np.r_[0, np.geomspace(1e-20, 1, 2047), np.linspace(1, limit, 2**14)].astype(kind)
    found = decays(x)
    # Rounding x itself by half a unit costs x / 2 units.
    assert found[0] == 1 and (abs(found / np.exp(-x.astype(float)) - 1) < (3 + x / 2) * eps).all()
    assert (decays(np.repeat([limit + 1, 1e30, np.inf, np.nan], 4).astype(kind)) == found[-1]).all()


@compiled
def move(values, places, starts, out):
    simd.store(out[0], 0, simd.load_doubles(values, 5))
    simd.store(out[1], 0, simd.gather(values, places, starts, 2))


def test_gathering_and_widening(numbers):
    values, lanes = numbers
    random, out = np.random.default_rng(1), np.zeros((2, 16))
    places, starts = random.permutation(400).astype(np.int32), random.integers(0, 398, lanes)
    move(values, places, starts, out)
    np.testing.assert_array_equal(out[0], np.r_[values[5:13], np.zeros(8)])
    np.testing.assert_array_equal(out[1, :lanes], values[places[starts + 2]])


@compiled
def there_and_back(table, starts, packs, back):
    simd.rows_to_packs(table, starts, 2, packs, 3)
    simd.packs_to_rows(back, starts, 2, packs, 3)


def test_rows_turn_into_packs_and_back(numbers):
    table, lanes = numbers
    starts = 20 * np.random.default_rng(2).permutation(lanes)
    packs, back, expected = (np.zeros(n, table.dtype) for n in (3 + lanes**2, 400, 400))
    there_and_back(table, starts, packs, back)
    cells = starts[:, None] + 2 + np.arange(lanes)
    np.testing.assert_array_equal(packs, np.r_[0, 0, 0, table[cells].T.ravel()])
    expected[cells] = table[cells]
    np.testing.assert_array_equal(back, expected)


def test_under_bounds_checks_every_lane_must_lie_inside(numbers, monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    values, lanes = numbers

    @compiled
    def copy(array, source, target):
        simd.store(array, target, simd.load(array, source))

    inner = values[100:200]  # so that a check that failed to fire would do no harm
    copy(inner, 0, 100 - lanes)
    copy(inner, 100 - lanes, 0)
    for source, target in ((-1, 0), (0, -1), (101 - lanes, 0), (0, 101 - lanes)):
        with pytest.raises(IndexError, match="out of bounds"):
            copy(inner, source, target)


@compiled
def summed(values):
    return simd.sum_of_lanes(simd.load(values, 3))


def test_the_sum_of_the_lanes(numbers):
    values, lanes = numbers
    assert summed(values) == pytest.approx(values[3 : 3 + lanes].sum(), rel=1e-6)


@compiled
def shifted(whole):
    simd.store(whole, 1, simd.load(whole, 0))


def test_a_pack_moves_whole_numbers_unchanged():
    whole = np.array([-1, 0, 1, 2**63 - 1, -(2**63), 0x7FF0000000000001, 5, 6, 7])
    expected = np.r_[whole[0], whole[:-1]]
    shifted(whole)
    np.testing.assert_array_equal(whole, expected)


@compiled
def across_lanes(values, wholes, counts):
    pack = simd.load(values, 5)
    simd.store(counts, 0, simd.count_if_less(simd.repeat(values, 3), values[7], pack))
    near = simd.lanes_at_most(pack, values[7])
    return (
        simd.largest_lane(pack),
        near,
        simd.lowest_bit(near),
        simd.lanes_below(wholes, 3, wholes[6]),
    )


def test_lanes_are_compared_and_counted(numbers):
    values, lanes = numbers
    wholes = 2**62 + np.random.default_rng(0).integers(-4, 4, 20)
    own, counts = values[5 : 5 + lanes], np.empty(lanes, values.dtype)
    near, below = own <= values[7], wholes[3:11] < wholes[6]
    bits = [int(truths @ 2 ** np.arange(len(truths))) for truths in (near, below)]
    assert across_lanes(values, wholes, counts) == (own.max(), bits[0], near.argmax(), bits[1])
    np.testing.assert_array_equal(counts, 3 + ~near)


@compiled
def transposed(table, out):
    simd.transpose(table, 2, table.shape[1], out, 1, out.shape[1])


def test_a_square_is_transposed_between_tables_of_other_widths(numbers):
    values, lanes = numbers
    table, out = values.reshape(20, 20), np.zeros((lanes, lanes + 3), values.dtype)
    transposed(table, out)
    np.testing.assert_array_equal(out, np.pad(table[:lanes, 2 : 2 + lanes].T, ((0, 0), (1, 2))))
