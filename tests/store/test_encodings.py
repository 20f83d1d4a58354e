"""What is written reads back to the bit: here, and in the Zarr library."""

import json
from collections import Counter

import numpy as np
import pytest
import zarr

from scalefuse.errors import InputError
from scalefuse.fusion.ingest.staging import order_by_key
from scalefuse.fusion.neighbors.distance import Metric
from scalefuse.location import Location, redact
from scalefuse.store.columns import pack_columns, read_columns, unpack_columns, write_columns
from scalefuse.store.records import decode, encode

COLUMNS = [
    np.arange(10) * 2**58,
    np.array([np.nan, np.inf, *np.random.default_rng(0).normal(size=8)]),
    np.array(["", "Åsa", "a,b", *"defghij"], object),
]


@pytest.mark.parametrize("column", COLUMNS, ids=["integers", "reals", "text"])
def test_columns_are_plain_zarr(tmp_path, column):
    write_columns(Location.of(tmp_path), {"a": column, "b": column[::-1]})
    np.testing.assert_equal(zarr.open_array(tmp_path)[1].tolist(), column[::-1].tolist())
    np.testing.assert_array_equal(read_columns(Location.of(tmp_path))["a"], column, strict=True)


def test_packed_columns_keep_their_types():
    columns = dict(zip("abc", COLUMNS, strict=True))
    for name, column in unpack_columns(pack_columns(columns)).items():
        np.testing.assert_array_equal(column, columns.pop(name), strict=True)
    assert not columns


@pytest.mark.parametrize("kept_bytes", [None, 0, 30])
def test_a_lost_or_cut_chunk_is_not_read_as_missing_values(tmp_path, kept_bytes):
    write_columns(Location.of(tmp_path), {"a": COLUMNS[1]})
    chunk = tmp_path / "c/0/0"
    chunk.unlink() if kept_bytes is None else chunk.write_bytes(chunk.read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match="lost or damaged chunk"):
        read_columns(Location.of(tmp_path))


def test_records_survive_strict_json():
    matrix = np.asfortranarray(np.random.default_rng(0).normal(size=(3, 2)))
    rest = (Metric(0.1, -np.inf), Counter({(1, "a"): 2}), {"type": [None, True]})
    text = json.dumps(encode([matrix, np.array(7), rest]), allow_nan=False)
    again, scalar, same = decode(json.loads(text))
    assert again.tobytes() == matrix.tobytes() and again.flags.f_contiguous
    assert scalar.shape == () and scalar == 7 and same == rest


@pytest.mark.parametrize(
    "name", ["subprocess.Popen", "scalefuse.location.Path", "pstats.FunctionProfile"]
)
def test_a_record_can_name_only_our_dataclasses(name):
    with pytest.raises(ValueError, match="not a dataclass of scalefuse"):
        decode({"type": name, "fields": {}})


@pytest.mark.parametrize("rows", [0, 1, 500])
def test_order_by_key_is_lexsort(rows):
    key, second, third = np.random.default_rng(0).integers(0, [[300], [2], [2]], (3, rows))
    assert order_by_key(key, second, third).tolist() == np.lexsort([third, second, key]).tolist()


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("ftp://me:pass@host/a.nc", "ftp://host/a.nc"),
        ("s3://AKIA:se/cr+et@bucket/a", "s3://bucket/a"),
        ("https://host/a.nc?X-Amz-Signature=abc&b=1", "https://host/a.nc"),
        ("https://host:8443/me@lab/a.nc", "https://host:8443/me@lab/a.nc"),
        ("s3://bucket/day-??.nc", "s3://bucket/day-??.nc"),
    ],
)
def test_urls_print_without_credentials(url, shown):
    assert redact(url) == str(Location.of(url)) == shown
