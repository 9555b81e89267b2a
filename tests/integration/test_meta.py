"""The meta flags that memcached 1.6.18 lacks, and stale and recache state, across a pair.

Each test writes through one node and reads through the other, in both directions. With --sync a
write is on both nodes by the time it is answered.
"""

import pytest

from support import in_parallel
from support.releases import release_path


@pytest.fixture(params=["master", "slave"])
def nodes(request, cluster):
    pair = cluster.pair("--sync")
    yield pair if request.param == "master" else pair[::-1]
    if all(node.running for node in pair):
        pair.wait_equal()


@pytest.fixture
def clients(nodes):
    return [node.connect() for node in nodes]


def ttl(client, key):
    return int(client.meta("mg", key, "t").flags["t"])


def test_E_chooses_the_token_of_whatever_changes(clients):
    one, other = clients
    largest = 2**64 - 1
    assert one.meta_set("a", "1", f"E{largest} c").flags == {"c": str(largest)}
    assert other.gets("a").cas == largest
    assert one.meta("ma a E7 c").flags == {"c": "7"}
    assert one.meta("mg a E8 T100 c").flags == {"c": "7"}
    assert other.meta_set("a", "lost", "C6 E9").status == "EX"
    assert other.meta_set("a", "won", "C7 E3").status == "HD"
    assert one.gets("a") == (b"won", 0, 3)
    assert one.meta("md a I E11").status == "HD"
    assert other.gets("a").cas == 11
    assert one.meta("mg made N100 E12 c").flags == {"c": "12", "W": ""}
    assert one.meta("ma counter N100 E13").status == "HD"
    assert [other.gets(key).cas for key in ("made", "counter")] == [12, 13]


def test_C_spares_a_value_that_the_client_has(clients):
    one, other = clients
    token = int(one.meta_set("a", "value", "c").flags["c"])
    assert other.meta(f"mg a v s C{token}") == ("HD", {"s": "5"}, None)
    assert other.meta(f"mg a v s C{token + 1}") == ("VA", {"s": "5"}, b"value")


def test_N_lets_append_and_prepend_create_and_s_gives_the_size(clients):
    one, other = clients
    assert one.meta_set("a", "b", "MA").status == "NS"
    assert one.meta_set("a", "b", "MA N1000 F5 s").flags == {"s": "1"}
    assert one.meta_set("a", "aa", "MP N5 F6 s").flags == {"s": "3"}
    assert other.gets("a")[:2] == (b"aab", 5)
    assert 900 < ttl(other, "a") <= 1000


def test_x_replaces_an_item_by_an_empty_one(clients):
    one, other = clients
    token = one.meta_set("a", "v" * 20000, "F7 T1000 c").flags["c"]
    assert other.command("mg a h") == one.command("mg a h") == b"HD h0"
    assert one.meta("md a x").status == "HD"
    assert other.meta("mg a v f t h") == ("VA", {"f": "0", "t": "-1", "h": "0"}, b"")
    assert other.meta(f"md a x C{token}").status == "EX"
    assert one.meta(f"md a x F9 T500 E4 C{other.gets('a').cas}").status == "HD"
    assert other.gets("a") == (b"", 9, 4)
    assert 400 < ttl(other, "a") <= 500

    one.set("b", "value", 7, 1000)
    assert one.meta("md b x I F3").status == "HD"
    assert other.meta("mg b v f t") == ("VA", {"f": "3", "t": "-1", "X": "", "W": ""}, b"")
    for flags in ("x", "x I", "x C1"):
        assert one.command("md absent", flags, "k") == b"NF kabsent"
    assert one.stats().items() >= {"delete_hits": 3, "delete_misses": 3}.items()


def assert_newer_flags_hold(client):
    for key, flags in enumerate(["MA N1000 T5", "MA T5 N1000", "MP N1000 T0"]):
        assert client.meta_set(str(key), "v", flags).status == "HD"
        assert 900 < ttl(client, str(key)) <= 1000
    tokens = [client.meta_set("0", "1", "E0 c").flags["c"], client.meta("ma 0 E0 c").flags["c"],
              client.meta("mg made N9 E0 c").flags["c"]]
    assert len({"0", *tokens}) == 4
    assert client.meta("md 0 I E0").status == "HD"
    assert client.gets("0").cas > int(tokens[1])
    assert client.command("md 1 x F9") == client.command("md 2 x I") == b"HD"
    assert client.command("mg 1 s f t") == b"HD s0 f9 t-1"
    assert client.command("mg 2 s t") == b"HD s0 t-1 X W"
    assert client.command("md absent x") == b"NF"


def test_N_beats_T_in_an_append_and_E0_is_no_E(clients):
    assert_newer_flags_hold(clients[0])


def test_they_mean_the_same_to_a_master_of_the_last_release(cluster):
    master = cluster.node(peer_port=cluster.port())
    master.terminate()
    master.command[0] = release_path("c986104")
    slave = cluster.node(peer=master.start())
    slave.wait_replication(role="slave", state="paired")
    assert_newer_flags_hold(slave.connect())


def test_flags_come_back_in_the_order_asked(clients):
    one, other = clients
    assert one.command("ma a k N0 J4 Oid t E5 c") == b"HD ka Oid t-1 c5"
    assert other.command("ma a E6 c t Oid k") == b"HD c6 t-1 Oid ka"
    assert one.command("ma absent Oid k") == b"NF Oid kabsent"
    assert one.command("mg a s Oid f k c t") == b"HD s1 Oid f0 ka c6 t-1"


def test_a_binary_key_stays_one(clients):
    one, other = clients
    assert one.meta_set("AAEgCg==", "x", "b").status == "HD"
    assert other.command("mg AAEgCg== b k s") == b"HD kAAEgCg== b s1"


def test_a_stale_item_has_one_winner_until_it_is_set(clients):
    one, other = clients
    old_token = one.meta_set("a", "old", "c").flags["c"]
    assert one.meta("md a I T1000").status == "HD"
    assert other.get("a") == b"old"
    assert other.command("mg a") == b"HD X W"
    assert one.command("mg a") == other.command("mg a") == b"HD Z X"
    assert one.meta_set("a", "late", f"C{old_token} I T5").status == "HD"
    assert other.meta("mg a v") == ("VA", {"Z": "", "X": ""}, b"late")
    assert 900 < ttl(other, "a") <= 1000
    assert one.meta_set("a", "new").status == "HD"
    assert other.meta("mg a v") == ("VA", {}, b"new")


def test_R_compares_the_ttl_as_it_is_at_that_flag(clients):
    one, other = clients
    one.meta_set("a", "x", "T1000")
    assert one.command("mg a R500") == b"HD"
    assert one.command("mg a T3000 R2000") == b"HD"
    assert one.command("mg a R4000 T5000") == b"HD W"
    assert other.command("mg a R9000") == b"HD Z"


def test_racing_clients_win_each_recache_once(clients):
    keys = [f"key{number}" for number in range(300)]
    clients[0].set_many(dict.fromkeys(keys[:200], "x"), ttl=1000)
    for key in keys[:100]:
        clients[0].meta("md", key, "I")

    def race(client):
        return [key for key in keys if "W" in client.meta("mg", key, "N1000 R2000").flags]

    first, second = in_parallel(lambda: race(clients[0]), lambda: race(clients[1]))
    assert sorted(first + second) == sorted(keys)


def test_recache_state_survives_failover_and_a_full_copy(nodes, clients):
    one, other = clients
    one.set_many({"stale": "x", "won": "x"})
    one.meta("md stale I")
    one.meta("md won I E5")
    assert one.command("mg won") == b"HD X W"
    assert one.command("mg made N1000") == b"HD W"

    nodes[0].kill()
    assert other.command("mg won c") == b"HD c5 Z X"
    copy = nodes[0].start().connect()
    nodes[0].wait_replication(role="slave", state="paired")
    assert copy.command("mg won c") == b"HD c5 Z X"
    assert copy.command("mg made") == b"HD Z"
    assert copy.command("mg stale") == b"HD X W"
    assert other.command("mg stale") == b"HD Z X"
