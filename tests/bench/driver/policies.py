"""Well-known eviction policies, simulated. Each returns its misses on a trace, look-aside."""

from collections import OrderedDict, deque
from collections.abc import Iterable


def lru_misses(keys: Iterable[int], capacity: int) -> int:
    cache: OrderedDict[int, None] = OrderedDict()
    misses = 0
    for key in keys:
        if key in cache:
            cache.move_to_end(key)
            continue
        misses += 1
        cache[key] = None
        if len(cache) > capacity:
            cache.popitem(last=False)
    return misses


def s3_fifo_misses(keys: Iterable[int], capacity: int) -> int:
    """A small queue of a tenth, which one read leads out of, and as many ghosts as the main queue
    has room for items."""
    small: deque[int] = deque()
    main: deque[int] = deque()
    ghosts: OrderedDict[int, None] = OrderedDict()
    reads: dict[int, int] = {}
    small_room = max(capacity // 10, 1)

    def advance() -> None:
        from_small = len(small) >= small_room or not main
        oldest = (small if from_small else main).popleft()
        if count := reads.pop(oldest):
            reads[oldest] = 0 if from_small else count - 1
            main.append(oldest)
        elif from_small:
            ghosts[oldest] = None
            if len(ghosts) > capacity - small_room:
                ghosts.popitem(last=False)

    misses = 0
    for key in keys:
        if key in reads:
            if reads[key] < 3:
                reads[key] += 1
            continue
        misses += 1
        queue = main if key in ghosts else small
        ghosts.pop(key, None)
        while len(reads) >= capacity:
            advance()
        queue.append(key)
        reads[key] = 0
    return misses
