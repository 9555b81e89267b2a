"""The rows on what the link costs: its cipher, and its bytes for a small change to a large item."""

import re
import statistics

from .contest import Rounds
from .process import Process, find_program
from .results import Finding, Outcome, Target
from .rounds import Runner, spread
from .servers import Cache
from .service import PAIR, SECRET_PAIR, Service
from .settings import BenchError, Settings

CIPHER_VALUE_SIZE = 50_000
TLS_RECORD_SIZE = 16_384

ITEM_SIZE = 1_000_000
# Each command, and the last line of its reply.
SMALL_CHANGES = {"touch": ("touch large 600", "TOUCHED"), "gat": ("gat 600 large", "END"),
                 "append of 10 bytes": ("append large 0 0 10\r\n0123456789", "STORED")}


def cipher_bytes_per_second(settings: Settings) -> float:
    command = [find_program("openssl"), "speed", "-mr", "-seconds", 1, "-bytes", TLS_RECORD_SIZE,
               "-evp", "aes-128-gcm"]
    with Process(command, {settings.server_core}) as program:
        report = program.finish()
    if not (found := re.search(r"^\+F:.*:([\d.]+)$", report, re.MULTILINE)):
        raise BenchError(f"openssl speed gave no rate: {report[-1000:]}")
    return float(found[1])


def measure_cipher(settings: Settings, _: dict[str, Runner], rounds: Rounds) -> Finding:
    """The rate with a secret, against that of a plain link that also encrypts each value once."""
    speed = max(cipher_bytes_per_second(settings) for _ in range(min(2, settings.sizes.rounds)))
    cipher = CIPHER_VALUE_SIZE / speed
    plain, secret = ([1 / rate.per_cpu_second for rate in rounds[system.name]]
                     for system in (PAIR, SECRET_PAIR))
    shares = [(without + cipher) / cost for without, cost in zip(plain, secret)]
    return Finding(
        "Values of 50 kB, all sets, peer secret", statistics.median(shares),
        "of what the cipher allows", Target("at least", 0.9),
        f"{statistics.median(secret) * 1e6:.1f} µs a set against "
        f"{statistics.median(plain) * 1e6:.1f} and {cipher * 1e6:.1f} for the cipher; "
        f"{spread(shares)}")


def bytes_sent(pair: Service) -> list[int]:
    pair.drain()
    return [int(node.stats("replication")["bytes_sent"]) for node in (pair.master, pair.slave)
            if isinstance(node, Cache)]


def bytes_finding(pair: Service, change: str, role: str, repeats: int) -> Finding:
    before = bytes_sent(pair)
    for _ in range(repeats):
        getattr(pair, role).ask(*SMALL_CHANGES[change])
    master, slave = ((now - then) / repeats for now, then in zip(bytes_sent(pair), before))
    return Finding(f"A 1 MB item: {change} on the {role}", max(master, slave), "bytes on the link",
                   Target("at most", 120), f"{master:,.0f} from the master, {slave:,.0f} to it")


def measure_link_bytes(settings: Settings) -> Outcome:
    with PAIR.running(settings, {"keys": 1}) as pair:
        pair.master.ask(f"set large 0 0 {ITEM_SIZE}\r\n{'v' * ITEM_SIZE}", "STORED")
        return Outcome([bytes_finding(pair, change, role, 10 * settings.sizes.rounds)
                        for change in SMALL_CHANGES for role in ("master", "slave")])
