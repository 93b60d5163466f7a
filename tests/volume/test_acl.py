import errno
import itertools

import pytest

from cfs.volume import acl
from cfs.volume.acl import GROUP, MASK, NAMED_GROUP, NAMED_USER, OTHERS, OWNER, Entry

from .sides import refused


@pytest.mark.parametrize(
    "tags",
    [
        [OWNER, GROUP],
        [GROUP, OWNER, OTHERS],
        [OWNER, NAMED_USER, GROUP, OTHERS],
        [OWNER, GROUP, MASK, MASK, OTHERS],
    ],
    ids=["incomplete", "out of order", "no mask", "two masks"],
)
def test_malformed_acl_is_refused(tags):
    with refused(errno.EINVAL):
        acl.decode(acl.encode([Entry(tag, 7) for tag in tags]))


def test_safe_mode_gives_nobody_more_than_the_acl():
    for user, group, named_group, mask, others in itertools.product([0, 4, 6, 3], repeat=5):
        tags = {
            OWNER: 6,
            NAMED_USER: user,
            GROUP: group,
            NAMED_GROUP: named_group,
            MASK: mask,
            OTHERS: others,
        }
        entries = [Entry(*entry) for entry in tags.items()]
        mode = acl.safe_mode(acl.mode_of(entries), acl.encode(entries))
        assert mode >> 6 == 6
        assert not any(mode >> 3 & 7 & ~allowed for allowed in (user & mask, group & mask))
        assert not any(mode & 7 & ~allowed for allowed in (user & mask, named_group & mask, others))
