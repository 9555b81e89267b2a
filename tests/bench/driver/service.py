"""A server with its slave, if it has one: what one contender needs to be running."""

import contextlib
import secrets
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .load import Plan, preload
from .process import wait_for
from .servers import (LOOPBACK, VALUE_SIZE, Cache, Floor, Memcached, Redis, Server, Twincached,
                      Witness)
from .settings import MEBIBYTE, BenchError, Settings

ROOMY_MB = 2048


@dataclass(frozen=True)
class Service:
    master: Server
    slave: Server | None = None

    def drain(self) -> None:
        wait_for(lambda: self.slave is None or self.master.has_caught_up(self.slave),
                 f"the slave of {self.master.name}")

    def check_complete(self) -> None:
        self.drain()
        if self.slave and (has := self.slave.contents()) != (wanted := self.master.contents()):
            raise BenchError(f"the slave of {self.master.name} has {has}, its master {wanted}")

    def check_full(self) -> None:
        """Full nodes need not hold the very same items, but about as many."""
        self.drain()
        assert isinstance(self.master, Cache)
        if self.master.stat("evictions") == 0:
            raise BenchError(f"{self.master.name} has evicted nothing")
        wanted = self.master.stat("curr_items")
        if isinstance(self.slave, Cache) and (has := self.slave.stat("curr_items")) < 0.9 * wanted:
            raise BenchError(f"the slave of {self.master.name} has {has} items of {wanted}")


@dataclass(frozen=True)
class System:
    """How to start a service."""

    name: str
    kind: Callable[..., Server]
    flags: tuple[object, ...] = ()
    paired: bool = False
    full: bool = False  # with a small -m, and preloaded beyond it
    witnessed: bool = False
    secret: bool = False

    @contextlib.contextmanager
    def running(self, settings: Settings, data: Plan) -> Iterator[Service]:
        """Preloaded with `data`. At the end the slave must be complete."""
        flags = self.flags
        if self.full:
            flags += ("-m", settings.sizes.full_mb)
            data = {"keys": settings.sizes.full_mb * MEBIBYTE // VALUE_SIZE}
        with contextlib.ExitStack() as stack:
            if self.witnessed:
                flags += ("--witness", f"{LOOPBACK}:{stack.enter_context(Witness(settings)).port}")
            if self.secret:
                file = stack.enter_context(tempfile.NamedTemporaryFile("w", buffering=1))
                print(secrets.token_hex(), file=file)
                flags += ("--peer-secret-file", file.name)
            master = stack.enter_context(self.kind(settings, *flags))
            # Its eviction now and then falls behind a flood of sets.
            master.may_refuse = self.full and self.kind is Memcached
            master.wait_ready()
            slave = None
            if self.paired:
                slave = stack.enter_context(master.start_peer(settings.load_core))
                slave.wait_ready()
            service = Service(master, slave)
            service.drain()
            if not master.canned:
                preload(settings, master, data)
            service.drain()
            yield service
            if self.full:
                service.check_full()
            else:
                service.check_complete()


ONE_THREAD = ("-t", 1, "-m", ROOMY_MB)

PAIR = System("twincached", Twincached, ONE_THREAD, paired=True)
SYNC_PAIR = System("twincached --sync", Twincached, (*ONE_THREAD, "--sync"), paired=True)
WITNESSED_PAIR = System("twincached --witness", Twincached, ONE_THREAD, paired=True, witnessed=True)
SECRET_PAIR = System("twincached, secret", Twincached, ONE_THREAD, paired=True, secret=True)
DEFAULT_PAIR = System("twincached -t 4", Twincached, ("-m", ROOMY_MB), paired=True)
ALONE = System("twincached -X 0", Twincached, (*ONE_THREAD, "-X", 0))
FULL_PAIR = System("twincached", Twincached, ("-t", 1), paired=True, full=True)
FULL_ALONE = System("twincached -X 0", Twincached, ("-t", 1, "-X", 0), full=True)
FULL_MEMCACHED = System("memcached", Memcached, ("-t", 1), full=True)
MEMCACHED = System("memcached", Memcached, ONE_THREAD)
DEFAULT_MEMCACHED = System("memcached -t 4", Memcached, ("-m", ROOMY_MB))
REDIS = System("Redis", Redis, paired=True)
FLOOR = System("floor", Floor)
