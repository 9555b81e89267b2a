"""A 32-bit build and one for musl. Each pairs with the usual build, and shares its state file."""

import os
import shutil
from pathlib import Path

import pytest

from roots import library_root, shell
from support import Pair, require_program
from support.cluster import AS_THIS_USER
from support.workloads import assert_converge, assert_holds, fill

SIMULATION_SEEDS = 10
# Debian's architecture: its GNU name and its emulator. Not every x86-64 kernel runs i386 programs.
ARCHITECTURES = {"i386": ("i686-linux-gnu", "qemu-i386"),
                 "armhf": ("arm-linux-gnueabihf", "qemu-arm")}
ARCHITECTURE = os.environ.get("TEST_32_BITS", "i386")


class Build:
    def __init__(self, source, directory, options, target, emulator=""):
        shell(f"{source}/configure --disable-dependency-tracking {options}\n"
              f"make --silent --jobs $(nproc) {target}", directory)
        self.directory = directory
        self.program = directory / "run-twincached"
        self.program.write_text(f'#!/bin/sh\nexec {emulator} {directory}/twincached "$@"\n')
        self.program.chmod(0o755)


@pytest.fixture(scope="module")
def bits32(source, tmp_path_factory):
    host, emulator = ARCHITECTURES[ARCHITECTURE]
    directory = tmp_path_factory.mktemp(ARCHITECTURE)
    root = library_root(ARCHITECTURE)
    folder = shell(f"{require_program(f'{host}-gcc')} -print-multiarch").strip()
    shell(f"mkdir lib; cp -d {root}/usr/lib/{folder}/lib{{event,xxhash,ssl,crypto,sasl2,check,"
          "subunit}* lib", directory)
    return Build(source, directory,
                 f"--host={host} CFLAGS='-O0 -Werror -Wno-psabi'"
                 f" CPPFLAGS='-idirafter {root}/usr/include/{folder}'"
                 f" LDFLAGS='-L{directory}/lib -Wl,-rpath,{directory}/lib'", "twincached",
                 f"{require_program(emulator)} -L /usr/{host} -E LD_LIBRARY_PATH=/usr/{host}/lib")


@pytest.fixture(scope="module")
def musl(source, tmp_path_factory):
    """Debian has musl, but no libraries built for it. So our code is compiled with musl's headers
    and linked with musl, and with Debian's static libraries and what those need of glibc."""
    require_program("musl-gcc")
    directory = tmp_path_factory.mktemp("musl")
    shutil.copy(Path(__file__).with_name("glibc_symbols.c"), directory)
    shell("""mkdir -p include/openssl lib; system=$(gcc -print-multiarch)
        ln -s /usr/include/{event2,xxhash.h,check.h,check_stdint.h} include
        ln -s /usr/include/{.,$system}/openssl/* include/openssl
        ln -s /usr/lib/$system/lib{event_core,event_extra,xxhash,ssl,crypto,check_pic,subunit}.a lib
        musl-gcc -O1 -c glibc_symbols.c""", directory)
    made = Build(source, directory,
                 f"CC=musl-gcc CFLAGS='-O1 -Werror' --without-sasl CPPFLAGS=-I{directory}/include"
                 f" LDFLAGS=-L{directory}/lib LIBS={directory}/glibc_symbols.o", "check-programs")
    assert "ld-musl" in shell("readelf --program-headers twincached", directory)
    return made


@pytest.fixture(params=["bits32", "musl"])
def other_build(request):
    return request.getfixturevalue(request.param)


def test_make_check_passes_with_musl(musl):
    summary = shell("make --silent check VERBOSE=1", musl.directory,
                    SIMULATION_SEEDS=SIMULATION_SEEDS)
    assert "PASS: tests/unit/run" in summary and "PASS: tests/simulation/run" in summary


def test_it_pairs_with_the_usual_build_in_either_role(cluster, other_build):
    secret = cluster.directory / "secret"
    secret.write_text("the secret of this test pair")
    pair = cluster.pair("--sync", "--peer-secret-file", secret, start=False)
    pair.master.command[0] = other_build.program
    items = {}
    for master, slave in (pair, reversed(pair)):
        if not master.running:
            master.start()
        items.update(fill(master, f"copied{len(items)}", 2000))
        slave.start()
        for node in pair:
            items.update(fill(node, f"small{len(items)}", 2000))
            items.update(fill(node, f"large{len(items)}", 3, size=900_000))
        assert slave.connect().set("counter", str(2**40), flags=2**32 - 1, ttl=3600) == b"STORED"
        assert master.connect().incr("counter", 2**63) == 2**63 + 2**40
        assert_converge(Pair(master, slave), items)
        assert master.connect().gets("counter") == slave.connect().gets("counter")
        master.kill()
        assert_holds(slave, items)


def test_each_build_loads_the_state_file_of_the_other(cluster, other_build):
    node = cluster.node("-e", cluster.directory / "state")
    items = {}
    for program in (other_build.program, node.command[0]):
        items.update(fill(node, f"small{len(items)}", 2000))
        items.update(fill(node, f"large{len(items)}", 2, size=900_000))
        node.terminate()
        node.command[0] = program
        assert_holds(node.start(), items)


@pytest.mark.parametrize("megabytes", [2600, 4096, 4160, 1 << 20])
def test_32_bits_refuse_a_memory_limit_that_cannot_fit(cluster, bits32, megabytes):
    done = cluster.run(bits32.program, *AS_THIS_USER, "-l", "127.0.0.1", "-p", cluster.port(),
                       "-X", 0, "-m", megabytes)
    assert done.returncode in (1, 64)
    assert "-m" in done.stderr and "32-bit" in done.stderr

    node = cluster.node(program=bits32.program)
    assert node.connect().command("cache_memlimit", megabytes) != b"OK"
    assert node.stats()["limit_maxbytes"] == 64 << 20


def test_32_bits_use_a_large_memory_limit_that_fits(cluster, bits32):
    node = cluster.node("-m", 2048, program=bits32.program)
    assert_holds(node, fill(node, "item", 1000))
    assert (node.stats()["pointer_size"], node.stats()["limit_maxbytes"]) == (32, 2 << 30)


def test_a_build_without_sasl_refuses_to_pretend(cluster, musl):
    done = cluster.run(musl.program, *AS_THIS_USER, "-l", "127.0.0.1", "-p", cluster.port(),
                       "-S")
    assert done.returncode != 0
    assert "-S" in done.stderr and "without SASL" in done.stderr
