"""Eviction, expiry and the movement of pages, as clients see them."""

import pytest

from support import in_parallel, wait_for

MEGABYTE = 1 << 20
NO_MEMORY = b"SERVER_ERROR out of memory storing object"


def fill(client, prefix, size, megabytes, ttl=0):
    keys = [f"{prefix}{index}" for index in range(megabytes * MEGABYTE // size)]
    client.set_many(dict.fromkeys(keys, b"x" * size), ttl=ttl)
    return keys


def fill_until_refused(client, size, ttl=0):
    for index in range(16 * MEGABYTE // size):
        if (reply := client.set(index, b"x" * size, ttl=ttl)) != b"STORED":
            assert reply == NO_MEMORY
            return range(index)
    raise AssertionError("nothing was refused")


def pages(client):
    return {int(name.split(":")[0]): value for name, value in client.stats("slabs").items()
            if name.endswith(":total_pages")}


@pytest.mark.parametrize("size", [1000, 100_000])
def test_a_full_cache_evicts_cold_items_and_keeps_hot_ones(cluster, size):
    client = cluster.node("-m", 8).connect()
    hot = fill(client, "hot", size, 1)
    written = len(hot)
    for turn in range(24):
        assert len(client.get_many(hot)) >= 0.95 * len(hot)
        written += len(fill(client, f"cold{turn}:", size, 1))
    stats = client.stats()
    assert stats["evictions"] == written - stats["curr_items"] > 0
    assert 6 * MEGABYTE < stats["bytes"] <= client.stats("slabs")["total_malloced"] <= 8 * MEGABYTE
    assert stats["evictions"] == sum(
        value for name, value in client.stats("items").items() if name.endswith(":evicted"))


@pytest.mark.parametrize("size", [4000, 100_000])
def test_with_M_a_full_cache_refuses_and_loses_nothing(cluster, size):
    client = cluster.node("-m", 8, "-M").connect()
    keys = fill_until_refused(client, size)
    assert len(client.get_many(keys)) == len(keys) > 5 * MEGABYTE / size
    stats = client.stats()
    assert (stats["evictions"], stats["store_no_memory"]) == (0, 1)
    assert client.delete(0) == b"DELETED"
    assert client.set(0, b"y" * size) == b"STORED"


def test_with_M_a_flush_makes_room(cluster):
    client = cluster.node("-m", 8, "-M").connect()
    fill_until_refused(client, 4000)
    assert client.command("flush_all") == b"OK"
    assert len(client.get_many(keys := fill(client, "new", 4000, 4))) == len(keys)


def test_expired_items_are_reclaimed_without_being_asked_for(node):
    client = node.connect()
    client.set("lasting", "x", ttl=1000)
    keys = fill(client, "brief", 1000, 2, ttl=1)
    wait_for(lambda: client.stats()["curr_items"] == 1, lambda: f"reclaiming: {client.stats()}")
    stats = client.stats()
    assert (stats["expired_unfetched"], stats["evictions"]) == (len(keys), 0)
    assert stats["bytes"] < 100
    assert client.get_many([*keys, "lasting"]) == {"lasting": b"x"}


@pytest.mark.parametrize("size", [10_000, 50_000])
def test_memory_follows_a_change_of_value_size(cluster, size):
    client = cluster.node("-m", 8).connect()
    fill(client, "small", 100, 8)
    assert client.stats()["evictions"] > 0
    keys = [f"large{index}" for index in range(5 * MEGABYTE // size)]
    for _ in range(10):
        hits = client.get_many(keys)
        client.set_many({key: b"x" * size for key in keys if key not in hits})
    assert len(hits) >= 0.95 * len(keys)


def test_reassign_takes_one_page_from_its_source(cluster):
    client = cluster.node("-m", 8).connect()
    assert client.command("slabs automove 0") == b"OK"
    assert client.stats("settings")["slab_automove"] == 0
    client.set("small", "x")
    keys = fill(client, "large", 1000, 1)
    before = pages(client)
    target, source = sorted(before)
    assert client.command("slabs reassign", source, target) == b"OK"
    assert pages(client)[source] == before[source] - 1
    assert client.stats()["slabs_moved"] == 1
    survivors = client.get_many(keys)
    assert len(survivors) >= len(keys) - 65 and set(survivors.values()) == {b"x" * 1000}


def test_cache_memlimit_raises_and_lowers_the_limit(cluster):
    client = cluster.node("-m", 8).connect()
    assert client.command("cache_memlimit 24") == b"OK"
    fill(client, "key", 2000, 16)
    stats = client.stats()
    assert (stats["limit_maxbytes"], stats["evictions"]) == (24 * MEGABYTE, 0)
    assert client.command("cache_memlimit 8") == b"OK"
    wait_for(lambda: client.stats("slabs")["total_malloced"] <= 8 * MEGABYTE)
    assert client.stats()["bytes"] > 4 * MEGABYTE


@pytest.mark.concurrent
def test_values_stay_whole_while_workers_evict_and_move_pages(cluster):
    node = cluster.node("-m", 8)

    def churn(size):
        client = node.connect()
        hits = 0
        for turn in range(12):
            values = {f"{size}:{turn}:{index}": b"%07d," % index * (size // 8)
                      for index in range(500_000 // size)}
            client.set_many(values)
            found = client.get_many(values)
            assert found.items() <= values.items()
            hits += len(found)
        return hits

    assert all(in_parallel(*(lambda size=size: churn(size) for size in (400, 2000, 9000, 40000))))
    assert node.stats()["evictions"] > 0
