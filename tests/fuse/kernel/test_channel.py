import random
from collections import Counter

from cfs.fuse.kernel._channel import Channel


def test_node_is_held_until_every_lookup_is_forgotten_as_the_table_grows_and_shrinks():
    channel, counts, rng = Channel(-1, 4096), Counter(), random.Random(0)
    nodes = [*range(1, 10_000), *(number << 40 | 1 for number in range(1, 10_000))]
    for share_of_lookups in (0.9, 0.5, 0.02):
        for node in rng.choices(nodes, k=100_000):
            if rng.random() < share_of_lookups:
                channel.remember(node)
                counts[node] += 1
            else:
                count = rng.randint(1, 9)
                counts[node] = max(0, counts[node] - count)
                assert channel.forget(node, count) == (not counts[node])
        assert all(channel.is_held(node) == bool(counts[node]) for node in nodes)
