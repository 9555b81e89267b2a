"""Every group of `stats` has memcached's names and true values."""

import re
import time

import pytest

from support import Opcode, in_parallel, require, require_program, wait_for

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"
OUR_OWN = {
    "twincached_version", "replication", "repcached_version", "repcached_qi_free",
    "replication_enabled", "peer", "peer_listen", "peer_timeout", "peer_secret_file", "sync",
    "replication_buffer", "removal_buffer", "peer_encrypted", "peer_secret_pending",
    # memcached shows these only with some options, or since a later release.
    "idle_kicks", "ssl_handshake_errors", "client_flags_size", "mem_requested",
}
COUNTERS = re.compile(r"cmd_|get_|delete_|incr_|decr_|cas_|touch_|store_|curr_items")
COUNTED_COMMANDS = [
    "set a 0 0 1\r\n1", "add a 0 0 1\r\n1", "replace b 0 0 1\r\n1", "append a 0 0 1\r\n0",
    "get a b a", "gets b", "gat 0 a b", "touch a 0", "touch b 0", "incr a 1", "incr b 1",
    "decr a 1", "decr b 1", "cas a 0 0 1 999999\r\n1", "cas b 0 0 1 1\r\n1", "delete b",
    "mg a v", "mg b v", "mg a T0", "mg c N30", "ma a", "ma a MD", "ma d", "ma d N0",
    "md a C999999", "md b", "ms a 1\r\nx", "incr a 1", "me a", "delete a",
    "set big 0 0 2000000\r\n" + "x" * 2000000, "flush_all 1000",
]


def field_names(stats):
    return {name.rpartition(":")[2] for name in stats}


def only_class(client):
    (number,) = {name.split(":")[1] for name in client.stats("items")}
    return number


def run_counted(client, command):
    client.send(command + "\r\nmn\r\n")
    client.read_until(b"MN\r\n")
    return {name: value for name, value in client.stats().items() if COUNTERS.match(name)}


@pytest.mark.parametrize("group", ["", "settings", "items", "slabs", "conns"])
def test_names_are_those_of_memcached(node, memcached, group):
    names = []
    for daemon in node, memcached:
        client = daemon.connect()
        client.set("key", "value")
        names.append(field_names(client.stats(group)))
    assert len(names[0]) >= 4
    assert names[0] - names[1] <= OUR_OWN


def test_commands_are_counted_as_memcached_counts_them(node, memcached):
    ours, theirs = node.connect(), memcached.connect()
    for command in COUNTED_COMMANDS:
        assert run_counted(ours, command) == run_counted(theirs, command), command[:30]


def test_general_values(cluster):
    node = cluster.node("-t", 3, "-m", 32, "-c", 77)
    stats = node.stats()
    assert (stats["pid"], stats["threads"], stats["max_connections"]) == (node.pid, 3, 77)
    assert (stats["limit_maxbytes"], stats["accepting_conns"]) == (32 << 20, 1)
    assert (stats["version"], stats["replication"]) == ("1.6.18", "MASTER")
    assert abs(stats["time"] - time.time()) < 60
    assert re.fullmatch(r"\d+\.\d{6} \d+\.\d{6}", "{rusage_user} {rusage_system}".format(**stats))


def test_connections_and_bytes_are_counted(node):
    client = node.connect()
    wait_for(lambda: client.stats()["curr_connections"] == 1)
    client.send("stats\r\n")
    reply = client.read_until(b"END\r\n")
    before = {name.decode(): int(value) for name, value in re.findall(rb"(\w+) (\d+)\r", reply)}
    client.send("set a 0 0 1\r\nx\r\n")
    assert client.read_line() == b"STORED"
    others = [node.connect() for _ in range(5)]
    wait_for(lambda: len(client.stats("conns")) == 2 + 6 * 4)
    after = client.stats()
    assert after["curr_connections"] == 6
    assert after["total_connections"] == before["total_connections"] + 5
    assert after["bytes_written"] > before["bytes_written"] + len(reply)
    client.send("stats\r\n")
    assert b"bytes_read %d\r" % (after["bytes_read"] + 7) in client.read_until(b"END\r\n")
    for other in others:
        other.close()
    wait_for(lambda: client.stats()["curr_connections"] == 1)


@pytest.mark.concurrent
def test_no_count_is_lost_between_workers(node):
    def work(number):
        client = node.connect()
        keys = [f"{number}:{index}" for index in range(2000)]
        client.set_many(dict.fromkeys(keys, "x"))
        for group in "", "items", "slabs", "conns", "sizes", "digest":
            client.stats(group)
        client.get_many(keys + ["absent"])

    in_parallel(*(lambda number=number: work(number) for number in range(4)))
    stats = node.stats()
    assert [stats[name] for name in ("cmd_set", "curr_items", "total_items", "get_hits",
                                     "get_misses", "cmd_get")] == [8000] * 4 + [4, 8004]


def test_reset_clears_counters_and_keeps_items(node):
    client = node.connect()
    client.set("a", "1")
    client.get_many(["a", "b"])
    assert client.command("stats reset") == b"RESET"
    client.get("a")
    stats = client.stats()
    assert [stats[name] for name in ("cmd_set", "get_misses", "total_items", "get_hits",
                                     "curr_items")] == [0, 0, 0, 1, 1]


def test_settings_show_the_flags(cluster):
    node = cluster.node("-m", 16, "-c", 50, "-t", 2, "-f", 1.5, "-n", 64, "-I", "2m", "-M", "-C",
                        "-F", "-A", "-R", 7, "-b", 99, "-D", "/", "-B", "ascii",
                        "--disable-dumping", "-o", "idle_timeout=500")
    expected = {
        "maxbytes": 16 << 20, "maxconns": 50, "tcpport": node.port, "udpport": 0,
        "inter": "127.0.0.1", "num_threads": 2, "growth_factor": "1.50", "chunk_size": 64,
        "item_size_max": 2 << 20, "evictions": "off", "cas_enabled": "no", "flush_enabled": "no",
        "shutdown_command": "yes", "reqs_per_event": 7, "tcp_backlog": 99, "stat_key_prefix": "/",
        "detail_enabled": "yes", "binding_protocol": "ascii", "dump_enabled": "no",
        "idle_timeout": 500, "client_flags_size": 4,
    }
    settings = node.stats("settings")
    assert {name: settings[name] for name in expected} == expected


def test_items_slabs_and_sizes_agree(node):
    client = node.connect()
    client.set_many({f"key{index:04}": "x" * 100 for index in range(1000)})
    client.get("key0000")
    client.delete("key0001")
    size = int(re.search(rb"size=(\d+)", client.command("me key0000"))[1])
    number = only_class(client)
    slabs = client.stats("slabs")
    slab = {name.split(":")[1]: value for name, value in slabs.items() if ":" in name}

    assert client.stats("items")[f"items:{number}:number"] == slab["used_chunks"] == 999
    assert slab["mem_requested"] == client.stats()["bytes"] == 999 * size
    assert size <= slab["chunk_size"]
    assert slab["total_chunks"] == slab["total_pages"] * slab["chunks_per_page"]
    assert (slab["free_chunks"], slab["free_chunks_end"]) == (1, slab["total_chunks"] - 1000)
    assert (slab["cmd_set"], slab["get_hits"], slab["delete_hits"]) == (1000, 1, 1)
    assert (slabs["active_slabs"], slabs["total_malloced"]) == (1, slab["total_pages"] << 16)
    assert client.stats("sizes") == {str((size + 31) // 32 * 32): 999}


def test_sizes_of_items_beyond_a_megabyte(cluster):
    client = cluster.node("-I", "4m").connect()
    client.set("large", "x" * 3_000_000)
    assert client.stats("sizes") == {str(46 << 16): 1}


def test_age_is_that_of_the_oldest_item(node):
    client = node.connect()
    client.set("old", "x")
    age = f"items:{only_class(client)}:age"
    wait_for(lambda: client.stats("items")[age] >= 1)
    client.set("new", "x")
    assert 1 <= client.stats("items")[age] <= client.stats()["uptime"] + 1


def test_conns_shows_addresses_and_states(node):
    def state_of(client):
        stats = node.stats("conns")
        address = "tcp:{}:{}".format(*client.socket.getsockname())
        return [stats[name.replace("addr", "state")] for name in stats if stats[name] == address]

    idle, partial, receiving = (node.connect() for _ in range(3))
    partial.send("get unfini")
    receiving.send("set a 0 0 100000\r\nxx")
    wait_for(lambda: state_of(idle) + state_of(partial) + state_of(receiving)
             == ["conn_new_cmd", "conn_waiting", "conn_nread"])
    assert list(node.stats("conns").values())[:2] == [f"tcp:{node.endpoint}", "conn_listening"]


def prefix_lines(client):
    client.send("stats detail dump\r\n")
    return sorted(client.read_until(b"END\r\n").decode().splitlines()[:-1])


def test_detail_counts_by_prefix_while_it_is_on(node):
    client = node.connect()
    client.set("before:1", "x")
    assert client.command("stats detail on") == b"OK"
    client.set("user:1", "x")
    client.get_many(["user:1", "user:2", "plain"])
    client.delete("page:1")
    node.connect_binary().get(b"a\r\nb:1")
    assert client.command("stats detail off") == b"OK"
    client.get("user:1")
    assert prefix_lines(client) == [r"PREFIX a\x0d\x0ab get 1 hit 0 set 0 del 0",
                                    "PREFIX page get 0 hit 0 set 0 del 1",
                                    "PREFIX user get 2 hit 1 set 1 del 0"]
    assert client.command("stats detail") == b"CLIENT_ERROR usage: stats detail on|off|dump"


def test_detail_table_is_bounded_until_a_reset(cluster):
    client = cluster.node("-D", ":").connect()
    client.get_many(f"{index}:key" for index in range(5000))
    assert len(prefix_lines(client)) == 1024
    client.command("stats reset")
    client.get("new:key")
    assert prefix_lines(client) == ["PREFIX new get 1 hit 0 set 0 del 0"]


def test_digest_follows_the_data(node):
    client = node.connect()
    empty = client.stats("digest")
    client.set_many({index: index for index in range(3000)})
    full = client.stats("digest")
    assert (empty["items"], full["items"]) == (0, 3000)
    client.set("extra", "x")
    assert client.stats("digest")["digest"] not in (empty["digest"], full["digest"])
    client.delete("extra")
    assert client.stats("digest") == full


def binary_stats(client, group):
    stats = {}
    reply = client.call(Opcode.STAT, group)
    while reply.key:
        stats[reply.key.decode()] = reply.value
        reply = client.read_reply()
    assert reply.status == 0
    return stats


def test_binary_clients_get_the_same_groups(node):
    text, binary = node.connect(), node.connect_binary()
    assert binary_stats(binary, "detail on") == {}
    binary.set("user:1", "x")
    for group in "", "settings", "items", "slabs", "sizes", "replication", "digest":
        assert list(binary_stats(binary, group)) == list(text.stats(group))
    assert binary_stats(binary, "detail dump") == {
        "detailed": b"PREFIX user get 0 hit 0 set 1 del 0\r\nEND\r\n"}
    assert binary_stats(binary, "reset") == {}
    assert binary.call(Opcode.STAT, "nonsense").status == 1
    assert text.command("stats nonsense") == b"ERROR"


def test_memcached_tool(cluster, node):
    def tool(mode):
        done = cluster.run(require_program("perl"), MEMCACHED_TOOL, node.endpoint, mode)
        assert done.returncode == 0 and "uninitialized" not in done.stderr
        return done.stdout

    require(cluster.run("test", "-f", MEMCACHED_TOOL).returncode == 0, "needs memcached-tool")
    client = node.connect()
    values = {f"user:{index:03}": f"value{index:03}".encode() for index in range(300)}
    client.set_many(values, flags=5)
    assert re.search(rf"^ *{only_class(client)} +\d+B +\d+s +1 +300 ", tool("display"), re.M)
    assert re.search(r"curr_items +300$", tool("stats"), re.M)

    dump = tool("dump").replace("\n", "\r\n")
    client.command("flush_all")
    client.send(dump)
    assert [client.read_line() for _ in values] == [b"STORED"] * 300
    assert client.get_many(values) == values
    assert client.gets("user:007").flags == 5


@pytest.mark.parametrize("protocol", [[], ["--binary"]], ids=["text", "binary"])
def test_memcstat(cluster, node, protocol):
    node.connect().set_many({"a": 1, "b": 2})
    done = cluster.run(require_program("memcstat"), f"--servers={node.endpoint}", *protocol)
    assert done.returncode == 0
    assert "curr_items: 2\n" in done.stdout and f"pid: {node.pid}\n" in done.stdout


def test_no_slabs_mem_requested_leaves_no_class_stat_in_two_groups(cluster, node, memcached):
    """Prometheus's memcached exporter would make the same series from both, and fail."""

    def names(server):
        server.connect().set("key", "value")
        return [{name.rpartition(":")[2] for name in server.stats(group)}
                for group in ("slabs", "items")]

    slabs, items = names(cluster.node("-o", "no_slabs_mem_requested"))
    reference_slabs, reference_items = names(memcached)
    assert slabs == reference_slabs
    assert slabs & items == reference_slabs & reference_items == set()
    assert "mem_requested" in items
    assert names(node) == [slabs | {"mem_requested"}, items]
