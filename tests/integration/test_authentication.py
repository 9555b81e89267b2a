"""-Y, -S and -Z, and the rule that the replication port is no way round them."""

import hmac
import shutil
import socket
import ssl

import pytest

from support import (PATIENCE, BinaryClient, Connection, Opcode, TextClient, binary_request,
                     daemon_path, require_program)
from support.certificates import connect_tls, is_served, tls_flags
from support.cluster import AS_THIS_USER, LOOPBACK

AUTH_ERROR = 0x20
AUTH_CONTINUE = 0x21


def write(cluster, name, text, encoding="utf-8"):
    path = cluster.directory / name
    path.write_bytes(text.encode(encoding))
    return path


def refusal(cluster, *flags, **options):
    done = cluster.run(daemon_path(), *AS_THIS_USER, "-l", LOOPBACK, "-p", cluster.port(), "-X", 0,
                       *flags, **options)
    assert done.returncode > 0 and done.stderr.count("\n") == 1
    return done.stderr


def log_in(node, token="alice open-sesame"):
    client = node.connect()
    assert client.set("auth", token) == b"STORED"
    return client


@pytest.fixture
def users(cluster):
    return write(cluster, "users", "alice:open-sesame\nbob:a:b#c\n")


def test_tokens_are_answered_as_memcached_answers_them(cluster, users):
    requests = [
        "get key", "version", "mn", "flush_all", "stats", "add key 0 0 1",
        *(f"set auth 0 0 {len(token)}\r\n{token}" for token in [
            "alice", "alice open", "bob open-sesame", "carol x", "bob a:b#c!", "bob a:b#c"]),
        "get auth", "set key 0 0 1\r\n1", "incr key 1"]
    ours, theirs = ([client.command(request) for request in requests] for client in (
        cluster.node("-Y", users).connect(), cluster.memcached("-Y", users).connect()))
    assert ours == theirs
    assert ours[-4:] == [b"STORED", b"END", b"STORED", b"2"]


def test_a_login_holds_for_one_connection_and_one_protocol(cluster, users):
    node = cluster.node("-Y", users)
    client = log_in(node)
    assert client.set("key", "hidden") == b"STORED"
    stranger = node.connect()
    assert stranger.set("auth", "alice wrong") == b"CLIENT_ERROR authentication failure"
    assert stranger.command("get key") == b"CLIENT_ERROR unauthenticated"
    binary = node.connect()
    binary.send(binary_request(Opcode.GET, "key") + b"\r\n")
    binary.socket.shutdown(socket.SHUT_WR)
    assert b"hidden" not in binary.read_to_end()
    assert {"auth_cmds": 2, "auth_errors": 1}.items() <= client.stats().items()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reads_users_however_they_were_saved(cluster, encoding):
    users = write(cluster, "users", "alice:open-sesame \r\n\r\n#carol:x\r\n\tbob: pä", encoding)
    node = cluster.node("-Y", users)
    log_in(node)
    log_in(node, "bob pä")
    assert node.connect().set("auth", "#carol x") == b"CLIENT_ERROR authentication failure"


def test_warns_of_passwords_that_clients_will_not_match(cluster):
    node = cluster.node("-Y", write(cluster, "users", "alice: a b\nbob: pä\n", "cp1252"))
    assert "users, line 1 has a space in the password" in node.log()
    assert node.log().count("\n") == 2
    assert "users, line 2 is not UTF-8" in node.log()
    log_in(node, "bob pä".encode("cp1252"))


@pytest.mark.parametrize("text, cause", [
    ("alice:x\nbob hunter2\n", "users, line 2: expected USER:PASSWORD"),
    ("alice:\n", "users, line 1: the user or the password is empty"),
    ("al ice:hunter2\n", "users, line 1: a user's name cannot have a space"),
    ("\n", "has no USER:PASSWORD line"),
])
def test_a_wrong_users_file_is_refused_without_quoting_it(cluster, text, cause):
    message = refusal(cluster, "-Y", write(cluster, "users", text))
    assert cause in message and "hunter2" not in message


def sasl_environment(cluster, mechanisms="mech_list: plain cram-md5"):
    """Sets SASL up the way that memcached's users do."""
    database = cluster.directory / "sasldb"
    cluster.run(require_program("saslpasswd2"), "-p", "-c", "-a", "memcached", "-f", database,
                "-u", socket.gethostname(), "alice", input="sesame", check=True)
    write(cluster, "memcached.conf", f"{mechanisms}\nsasldb_path: {database}\n")
    return {"SASL_CONF_PATH": str(cluster.directory)}


def plain(client, user, password):
    return client.call(Opcode.SASL_AUTH, "PLAIN", f"\0{user}\0{password}")


def test_sasl_is_answered_as_memcached_answers_it(cluster):
    def talk(node):
        client = node.connect_binary()
        replies = [client.call(Opcode.SASL_LIST), client.call(Opcode.VERSION),
                   client.call(Opcode.SASL_AUTH, "UNKNOWN", "x"), plain(client, "alice", "wrong"),
                   plain(client, "bob", "sesame"), plain(client, "alice", "sesame"),
                   client.set("key", "value"), client.get("key"), node.connect_binary().get("key")]
        return [(reply.status, reply.value) for reply in replies]

    env = sasl_environment(cluster)
    ours = talk(cluster.node("-S", env=env))
    assert ours == talk(cluster.memcached("-S", env=env))
    assert ours[-2:] == [(0, b"value"), (AUTH_ERROR, b"Auth failure.")]


@pytest.mark.parametrize("password, status", [(b"sesame", 0), (b"wrong", AUTH_ERROR)])
def test_sasl_with_a_challenge(cluster, password, status):
    client = cluster.node("-S", env=sasl_environment(cluster)).connect_binary()
    assert client.call(Opcode.SASL_STEP, "CRAM-MD5", "alice 00").status == AUTH_ERROR
    challenge = client.call(Opcode.SASL_AUTH, "CRAM-MD5")
    assert challenge.status == AUTH_CONTINUE
    answer = "alice " + hmac.new(password, challenge.value, "md5").hexdigest()
    assert client.call(Opcode.SASL_STEP, "CRAM-MD5", answer).status == status
    assert client.set("key", "value").status == status


def test_sasl_has_no_anonymous_or_text_way_in(cluster):
    node = cluster.node("-S", env=sasl_environment(cluster, mechanisms=""))
    client = node.connect_binary()
    offered = client.call(Opcode.SASL_LIST).value.split()
    assert b"PLAIN" in offered and b"ANONYMOUS" not in offered
    assert client.call(Opcode.SASL_AUTH, "ANONYMOUS", "guest").status == AUTH_ERROR
    text = node.connect()
    text.send("set a-key-as-long-as-a-header 0 0 1\r\n1\r\n")
    assert b"STORED" not in text.read_to_end()


def test_sasl_with_no_mechanism_is_refused(cluster):
    env = sasl_environment(cluster, mechanisms="mech_list: plane")
    assert "check mech_list" in refusal(cluster, "-S", env=env)


def test_sasl_takes_a_file_of_passwords(cluster, users):
    write(cluster, "memcached.conf", f"mech_list: plain\nsasldb_path: {cluster.directory}/none\n")
    node = cluster.node("-S", env={"SASL_CONF_PATH": str(cluster.directory),
                                   "MEMCACHED_SASL_PWDB": str(users)})
    assert plain(node.connect_binary(), "alice", "a:b#c").status == AUTH_ERROR
    assert plain(node.connect_binary(), "alice", "open-sesame").status == 0


@pytest.mark.concurrent
def test_sasl_logins_on_every_worker_at_once(cluster):
    node = cluster.node("-S", env=sasl_environment(cluster))
    clients = [node.connect_binary() for _ in range(16)]
    for number, client in enumerate(clients):
        password = "wrong" if number % 2 else "sesame"
        client.send(binary_request(Opcode.SASL_AUTH, "PLAIN", f"\0alice\0{password}"))
    assert [client.read_reply().status for client in clients] == [0, AUTH_ERROR] * 8


@pytest.mark.concurrent
def test_tls_carries_both_protocols_and_turns_plain_text_away(cluster, keys):
    plain_address = (LOOPBACK, cluster.port())
    node = cluster.node(*tls_flags(keys), "-l", "notls:{}:{}".format(*plain_address))
    values = {f"key{size}": bytes([size % 251]) * size for size in (1, 16384, 70001, 1000000)}
    with connect_tls(node, keys) as client:
        client.set_many(values)
        assert client.get_many(values) == values
    with connect_tls(node, keys, kind=BinaryClient) as client:
        assert client.get("key70001").value == values["key70001"]
    with Connection(node.address) as stranger:
        stranger.send("get key1\r\n")
        assert b"VALUE" not in stranger.read_to_end()
    with TextClient(plain_address) as client:
        assert client.get("key1") == values["key1"]


@pytest.mark.parametrize("options", [
    "ssl_chain_cert=both.pem,ssl_session_cache",
    "ssl_chain_cert=server.crt,ssl_key=server.der,ssl_keyformat=DER"])
def test_tls_takes_each_form_of_key(cluster, keys, options):
    assert is_served(cluster.node("-Z", "-o", options, cwd=keys), keys)


@pytest.mark.parametrize("mode", range(4))
def test_tls_checks_client_certificates_as_memcached_does(cluster, keys, mode):
    flags = [*tls_flags(keys), "-o", f"ssl_verify_mode={mode},ssl_ca_cert={keys}/client.crt"]
    ours, theirs = ([is_served(node, keys, identity=name) for name in ("client", None, "renewed")]
                    for node in (cluster.node(*flags), cluster.memcached(*flags)))
    assert ours == theirs == [True, mode < 2, mode < 1]


@pytest.mark.parametrize("newest", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_an_mtls_address_alone_requires_a_certificate(cluster, keys, newest):
    port = cluster.port()
    node = cluster.node(*tls_flags(keys), "-o", f"ssl_ca_cert={keys}/client.crt,ssl_session_cache",
                        "-l", f"mtls:{LOOPBACK}:{port}")
    context = ssl.create_default_context(cafile=keys / "server.crt")
    context.maximum_version = newest
    with TextClient(context.wrap_socket(node.open_socket(), server_hostname=LOOPBACK)) as client:
        assert client.set("key", "value") == b"STORED"
        session = client.socket.session

    node.address = (LOOPBACK, port)
    assert [is_served(node, keys, identity=name, newest=newest)
            for name in ("client", None, "renewed")] == [True, False, False]
    with pytest.raises((ssl.SSLError, ConnectionError)):
        with TextClient(context.wrap_socket(node.open_socket(), server_hostname=LOOPBACK,
                                            session=session)) as resumed:
            resumed.get("key")


def test_tls_keeps_to_the_version_and_the_ciphers(cluster, keys):
    old, cipher = ssl.TLSVersion.TLSv1_2, "ECDHE-ECDSA-AES128-GCM-SHA256"
    node = cluster.node(*tls_flags(keys), "-o", f"ssl_ciphers={cipher}")
    with connect_tls(node, keys, newest=old) as client:
        assert client.socket.cipher()[0] == cipher
    node = cluster.node(*tls_flags(keys), "-o", "ssl_min_version=3")
    assert is_served(node, keys) and not is_served(node, keys, newest=old)


@pytest.mark.parametrize("option, cause", [
    ("ssl_key=renewed.key", "ssl_key renewed.key: it does not belong to the certificate"),
    ("ssl_key=locked.key", "ssl_key locked.key: it needs a passphrase"),
    ("ssl_key=server.crt", "ssl_key server.crt: it holds no private key"),
    ("ssl_key=missing", "ssl_key missing: No such file"),
    ("ssl_ca_cert=missing", "ssl_ca_cert missing: No such file"),
    ("ssl_ciphers=ROT13", "ssl_ciphers ROT13: no cipher match"),
])
def test_a_wrong_tls_setting_is_refused(cluster, keys, option, cause):
    assert cause in refusal(cluster, *tls_flags(keys), "-o", option, cwd=keys)


@pytest.mark.concurrent
def test_refresh_certs_takes_only_a_sound_certificate(cluster, keys):
    def install(name, suffix):
        shutil.copy(keys / f"{name}.{suffix}", cluster.directory / f"server.{suffix}")

    install("server", "crt")
    install("server", "key")
    node = cluster.node(*tls_flags(cluster.directory))
    with connect_tls(node, keys) as client:
        install("renewed", "crt")
        assert b"does not belong" in client.command("refresh_certs")
        assert is_served(node, keys)
        install("renewed", "key")
        assert client.command("refresh_certs") == b"OK"
        assert is_served(node, keys, trusts="renewed") and not is_served(node, keys)
        assert client.get("key") == b"value"


@pytest.mark.parametrize("guard", ["-Y", "-S", "-Z"])
def test_a_guard_keeps_the_replication_port_closed(cluster, network, users, keys, guard):
    flags = {"-Y": ["-Y", users], "-S": ["-S"], "-Z": tls_flags(keys)}[guard]
    host = network.host()
    cluster.daemon(*AS_THIS_USER, *flags, address=(LOOPBACK, 11211), host=host)
    with pytest.raises(ConnectionRefusedError):
        host.connect((LOOPBACK, 11212))
    assert f"-X with {guard} needs --peer-secret-file" in refusal(
        cluster, *flags, "-X", cluster.port())


def test_guarded_nodes_pair_with_a_secret_however_it_was_saved(cluster, users):
    secret = "correct horse battery staple"
    master = cluster.node("-Y", users, "--peer-secret-file", write(cluster, "unix", secret),
                          peer_port=cluster.port())
    assert log_in(master).set("key", "value") == b"STORED"
    slave = cluster.node("-Y", users, "--peer-secret-file",
                         write(cluster, "windows", secret + "\r\n", "utf-16"), peer=master)
    assert log_in(slave).get("key") == b"value"


@pytest.fixture
def saslauthd(cluster):
    """A stand-in's listening socket, and the environment that makes SASL ask it."""
    path = cluster.directory / "mux"
    write(cluster, "memcached.conf",
          f"mech_list: plain\npwcheck_method: saslauthd\nsaslauthd_path: {path}\n")
    with socket.create_server(str(path), family=socket.AF_UNIX) as listener:
        listener.settimeout(PATIENCE)
        yield listener, {"SASL_CONF_PATH": str(cluster.directory)}


def begin_login(node, listener, then=b""):
    """Returns the client, and the connection on which its password waits for a verdict."""
    client = node.connect_binary()
    client.send(binary_request(Opcode.SASL_AUTH, "PLAIN", "\0alice\0sesame") + then)
    check = Connection(listener.accept()[0])
    fields = [check.read(int.from_bytes(check.read(2), "big")) for _ in range(4)]
    assert fields[:3] == [b"alice", b"sesame", b"memcached"]
    return client, check


def end_login(client, check, verdict=b"OK"):
    with check:
        check.send(b"\0\2" + verdict)
    return client.read_reply().status


@pytest.mark.concurrent
@pytest.mark.parametrize("verdict, status", [(b"OK", 0), (b"NO", AUTH_ERROR)])
def test_no_logged_in_client_waits_for_a_slow_login(cluster, saslauthd, verdict, status):
    listener, env = saslauthd
    node = cluster.node("-S", "-t", 1, env=env)
    staying, check = begin_login(node, listener)
    assert end_login(staying, check) == 0
    leaving, check = begin_login(node, listener)
    assert end_login(leaving, check) == 0

    slow, check = begin_login(node, listener, then=binary_request(Opcode.GET, "key"))
    leaving.socket.shutdown(socket.SHUT_WR)
    assert leaving.read_to_end() == b""
    assert staying.set("key", "value").status == 0
    assert end_login(slow, check, verdict) == status
    assert slow.read_reply().status == status


@pytest.mark.concurrent
def test_a_login_that_is_never_answered_does_not_hold_up_a_stop(cluster, saslauthd):
    listener, env = saslauthd
    node = cluster.node("-S", env=env)
    with begin_login(node, listener)[1]:
        assert node.terminate() == 0
