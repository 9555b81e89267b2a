"""The status page of --metrics-listen: what it is given, and what Chromium makes of it."""

import os
import re

import pytest

from support import require_program, wait_for
from support.deployment import http_get
from support.links import ProxiedLink
from support.witness import start_witness
from support.workloads import fill

EVENT_LIMIT = 32

# Chromium must reach nothing but loopback, and look up no name.
BROWSER_FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server",
    *(["--no-sandbox"] if os.geteuid() == 0 else [])]


class Page:
    def __init__(self, cluster):
        self.address = ("127.0.0.1", cluster.port())
        self.flags = ["--metrics-listen", "{}:{}".format(*self.address)]
        self.url = "http://{}:{}/".format(*self.address)

    def stats(self):
        return http_get(self.address, "/stats")[1]

    def events(self):
        return re.findall(r"^STAT event \d+ (.*)\r$", self.stats(), re.M)


@pytest.fixture
def page(cluster):
    return Page(cluster)


@pytest.fixture
def browser(cluster):
    from selenium import webdriver
    from selenium.webdriver.chrome.service import Service

    options = webdriver.ChromeOptions()
    options.binary_location = str(require_program("chromium"))
    for flag in *BROWSER_FLAGS, f"--user-data-dir={cluster.directory / 'profile'}":
        options.add_argument(flag)
    service = Service(str(require_program("chromedriver")), port=cluster.port())
    with webdriver.Chrome(service=service, options=options) as driver:
        yield driver


def wait_shown(browser, expected):
    """Waits until the text of each element, by its selector, matches its pattern."""
    def shown():
        return {selector: browser.execute_script(
            "return document.querySelector(arguments[0])?.innerText ?? ''", selector)
            for selector in expected}

    wait_for(lambda: all(re.fullmatch(expected[selector], text, re.S)
                         for selector, text in shown().items()),
             lambda: f"{expected}, not {shown()}")


def test_the_page_is_small_and_names_no_other_host(cluster, page):
    cluster.node(*page.flags)
    status, text = http_get(page.address, "/")
    assert status == 200 and text.startswith("<!DOCTYPE html>") and text.endswith("</html>\n")
    assert len(text) < 16 * 1024 and "//" not in text


def test_a_witness_has_no_page(cluster, page):
    start_witness(cluster, *page.flags)
    assert [http_get(page.address, path)[0] for path in ("/", "/stats")] == [404, 404]


def test_events_are_kept_without_verbosity_and_show_no_key(cluster, page):
    master, slave = cluster.pair(slave_flags=["-I", "1k", *page.flags])
    assert slave.connect().command("verbosity 0") == b"OK"
    master.connect().set("hidden-key", "x" * 2000)
    wait_for(lambda: "hidden-key" in slave.log(), "the warning about the item")
    master.kill()
    slave.wait_replication(role="master", state="alone")
    assert "notice close" in page.events() and "replication: close" not in slave.log()
    assert any(event.startswith("warning promoted to master") for event in page.events())
    assert "hidden-key" not in page.stats()


def test_only_the_newest_events_are_kept(cluster, page):
    link = ProxiedLink(cluster, master_flags=page.flags)
    for node in link.pair:
        node.start()
    link.pair.wait_paired()
    oldest = page.stats().split("STAT event")[-1].split("\r")[0]
    for _ in range(EVENT_LIMIT // 2):
        link.reset_and_wait()
    assert len(page.events()) == EVENT_LIMIT and oldest not in page.stats()


@pytest.mark.plain_only
def test_a_browser_follows_the_slave_from_its_copy_through_a_failover(cluster, page, browser):
    link = ProxiedLink(cluster, slave_flags=page.flags)
    master, slave = link.pair
    fill(master.start(), "key", 2000, size=1000)
    link.from_master.stall(after=1000 * 1000)
    slave.start(wait=False)
    wait_for(page.stats, "the metrics port")
    browser.get(page.url)
    wait_shown(browser, {"#state": "copying", "#role": "slave", "#above": r"copying: \d\d?%"})

    link.release()
    wait_shown(browser, {"#state": "paired", "#role": "slave", "#peer-role": "master",
                         "#address": slave.endpoint, "#memory small": "2,000 items, 0 evicted",
                         "#lag b": r"\d+ ms"})
    slave.connect().get_many(["missing"] * 100)
    wait_shown(browser, {"#hits small": "0% overall"})
    wait_for(lambda: browser.execute_script("return PLOTS[0].points.some(point => point[1] > 0)"),
             "the reads in the plot")
    assert browser.execute_script(
        "return document.querySelector('#requests .line').getBBox().height") > 0

    master.kill()
    wait_shown(browser, {"#state": "alone", "#role": "master", "#peer-role": "none",
                         "#above": "no link", "#events": ".*promoted to master.*lost peer.*"})
    master.start()
    wait_shown(browser, {"#state": "paired", "#role": "master", "#peer-role": "slave"})
    assert set(browser.execute_script(
        "return performance.getEntriesByType('resource').map(entry => entry.name)")
    ) == {page.url + "stats"}
    assert browser.get_log("browser") == []

    slave.terminate()
    wait_shown(browser, {"#state": "unreachable"})


@pytest.mark.plain_only
def test_a_browser_shows_idle_states_and_keeps_markup_as_text(cluster, page, browser):
    witness = start_witness(cluster, start=False)
    node = cluster.node(*witness.flags, "--peer-timeout", 0.1, *page.flags,
                        peer_port=cluster.port())
    browser.get(page.url)
    wait_shown(browser, {"#state": "no quorum", "#role": "not serving",
                         "#witness": "witness: out of reach"})
    witness.start()
    wait_shown(browser, {"#state": "alone", "#witness": r"witness: epoch \d+"})
    node.terminate()

    master, _ = cluster.pair()
    cluster.node(*page.flags, peer=master, wait=False)
    wait_shown(browser, {"#state": "spare", "#role": "not serving", "#above": "no link"})

    # No peer can put text into these today, so the page is given some directly.
    markup = "<img src=x onerror=alert(1)>"
    browser.execute_script("""
        const real = fetchStats, markup = arguments[0];
        fetchStats = async () => ({...await real(), state: markup, connected: 1, peer: markup,
                                   events: [`1 warning ${markup}`]});""", markup)
    text = re.escape(markup)
    wait_shown(browser, {"#state": text, "#peer-address": text, "#events": ".*" + text})
    assert browser.execute_script("return document.images.length") == 0
