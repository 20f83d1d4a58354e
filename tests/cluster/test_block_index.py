import numpy as np

from scalefuse.fusion.neighbors.block_index import BlockIndex


def test_blocks_come_in_order_of_their_gaps():
    random = np.random.default_rng(0)
    low = np.cumsum(random.normal(size=(1000, 4)), axis=0)
    high = low + random.uniform(0, 2, low.shape)
    index = BlockIndex.of(np.hstack([low, high]), np.zeros(1000, int))
    for query in low[::97] + 0.5:
        gaps, blocks = map(list, zip(*index.nearest_first(query[None]), strict=True))
        truth = ((np.clip(query, low, high) - query) ** 2).sum(axis=1)
        assert sorted(blocks) == list(range(1000)) and gaps == sorted(gaps)
        np.testing.assert_allclose(gaps, truth[blocks])
