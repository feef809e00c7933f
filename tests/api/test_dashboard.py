"""The dashboard in Chromium, on a real controller with simulated switches."""

import contextlib
import re

import pytest
from playwright.sync_api import expect

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import fat_tree
from tests.simulated.test_outages import cut
from tests.support.browser import browsing, chromium, drawn
from tests.support.simulated import Simulation
from tests.support.simulated_rig import Rig

PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
HOME = ["s1", "s5", "s7"]

# The least contrast of any text with what is behind it, by the formula of WCAG 2.
CONTRAST = """() => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3).map((c) => c / 255)
    .map((c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4))
    .reduce((sum, c, i) => sum + c * [0.2126, 0.7152, 0.0722][i], 0.05);
  const behind = (e) => {
    const box = e.previousElementSibling;
    if (box?.tagName === "rect") return getComputedStyle(box).fill;
    const colour = getComputedStyle(e).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" ? behind(e.parentElement) : colour;
  };
  const texts = [...document.querySelectorAll("body :not(title, option)")].filter((e) =>
    e.checkVisibility() && [...e.childNodes].some((node) => node.data?.trim()));
  return texts.map((e) => {
    const ink = getComputedStyle(e)[e instanceof SVGElement ? "fill" : "color"];
    const ratio = light(ink) / light(behind(e));
    return [Math.max(ratio, 1 / ratio), e.textContent];
  }).sort((a, b) => a[0] - b[0])[0];
}"""


@contextlib.contextmanager
def tree(directory, k):
    with Rig(directory) as rig, Simulation(fat_tree(k), rig.address[1]) as network:
        wait_ready(rig.api, **network.size)
        yield rig, network


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def fabric(tmp_path_factory):
    with tree(tmp_path_factory.mktemp("page"), 4) as (rig, network):
        network.announce()
        wait_ready(rig.api, hosts=len(network.hosts))
        yield rig, network


@pytest.fixture
def rig(fabric):
    rig, _ = fabric
    rig.move(HOME)
    rig.api.request("DELETE", "/pins")
    return rig


@pytest.fixture
def page(rig, browser):
    with browsing(rig.api.url, browser) as page:
        expect(page.locator("#state")).to_have_text("ready")
        yield page
        assert not [error for error in page.errors if "Failed to load resource" not in error]


def badge(page, vnf):
    return page.locator(f'.vnf[data-vnf="{vnf}"]:not(.planned)')


def switch(page, name):
    return page.locator(f'.switch[data-name="{name}"] rect')


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def spots(page):
    read = "all => all.map(each => [each.dataset.name, each.children[1].outerHTML])"
    return dict(page.locator(".switch").evaluate_all(read))


def applies(page, rig, wanted):
    expect(page.locator("#preview")).to_be_focused()
    expect(page.locator("#preview-costs")).to_contain_text("to migrate")
    assert rig.switches() == HOME, "a preview moves nothing"
    assert drawn(page, ".planned") == [new for new in wanted if new not in HOME]
    return lambda: wait_until(lambda: drawn(page) == rig.switches() == wanted, "the move")


def test_a_move_by_mouse_is_priced_or_refused_and_then_pinned(page, rig):
    badge(page, "f1").drag_to(switch(page, "s5"))
    expect(page.locator("#preview")).to_contain_text(re.compile("f1 cannot move to s5: .*s5"))
    expect(page.locator("#apply")).to_be_hidden()
    badge(page, "f1").drag_to(switch(page, "s2"))
    done = applies(page, rig, ["s2", "s5", "s7"])
    press(page, "Apply")
    done()
    expect(page.locator(".vnf.pinned")).to_have_count(3)
    press(page, "Remove pins")
    expect(page.locator(".vnf.pinned")).to_have_count(0)


def test_a_move_by_keyboard(page, rig):
    badge(page, "f2").focus()
    for key in "Enter", "s", "9", "Tab", "Enter":
        page.keyboard.press(key)
    expect(page.locator("#preview")).to_be_focused()
    page.keyboard.press("Escape")
    expect(page.locator("#preview")).to_be_hidden()
    expect(badge(page, "f2")).to_be_focused()
    for key in "Enter", "Tab", "Enter":
        page.keyboard.press(key)
    done = applies(page, rig, ["s1", "s9", "s7"])
    for key in "Tab", "Enter":
        page.keyboard.press(key)
    done()


def test_a_move_by_touch(rig, browser):
    with browsing(rig.api.url, browser, **PHONE) as page:
        badge(page, "f3").tap()
        switch(page, "s12").tap()
        done = applies(page, rig, ["s1", "s5", "s12"])
        page.locator("#apply").tap()
        done()


def test_flows_and_previews_as_the_traffic_shifts_and_ends(page, rig, fabric):
    _, network = fabric
    expect(page.locator("#flows")).to_contain_text("No traffic in any chain")
    first, second = network.hosts["h13"][0], network.hosts["h1"][0]
    first.rate = lambda *_: 1e6
    network.start_flows([("h13", "h16")])
    row = page.locator(".flow", has_text=f"{network.ip('h13')} → {network.ip('h16')}")
    row.click()
    expect(page.locator("#path")).to_contain_text("s19 → f1 on s1 → f2 on s5 → f3 on s7 → s20")
    expect(page.locator(".vnf.lit")).to_have_count(3)
    page.keyboard.press("Escape")
    expect(page.locator(".lit")).to_have_count(0)

    press(page, "Re-plan")
    expect(page.locator("#apply")).to_be_visible()
    figures = re.findall(r"\d[\d,]*", page.locator("#preview-costs").inner_text())
    now, after, migration, total = (int(each.replace(",", "")) for each in figures)
    saved = float(re.search(r"saves ([\d.]+)%", page.locator("#preview").inner_text())[1])
    assert after + migration == total and migration
    assert saved == pytest.approx(100 * (1 - total / now), abs=0.06)

    page.mouse.move(0, 0)
    row.focus()
    page.keyboard.press("Enter")
    second.rate = lambda *_: 1e9
    network.start_flows([("h1", "h3")])
    expect(page.locator(".flow")).to_have_count(2)
    wait_until(lambda: max(rig.rates().values()) > 1e7, "the traffic to shift")
    expect(row).to_be_focused()
    press(page, "Apply")
    expect(page.locator("#preview")).to_contain_text("out of date: the traffic has shifted")
    assert rig.switches() == HOME

    press(page, "Preview again")
    expect(page.locator("#apply")).to_be_visible()
    shown = page.locator("#preview-moves").inner_text()
    first.rate = second.rate = lambda *_: 0
    press(page, "Apply")
    expect(page.locator("#decisions")).to_contain_text("as previewed")
    moves = rig.migrations()[0]["moves"]
    assert shown == ", ".join(f"{m['vnf']} {m['from']} → {m['to']}" for m in moves)

    expect(page.locator(".link.lit")).not_to_have_count(0)
    expect(row).to_have_count(0)
    expect(page.locator(".lit")).to_have_count(0)
    expect(page.locator("#path")).to_be_hidden()


def test_a_preview_says_when_somebody_else_has_moved_a_vnf(page, rig):
    badge(page, "f1").click()
    switch(page, "s2").click()
    expect(page.locator("#apply")).to_be_visible()
    rig.move(["s3", "s5", "s7"])
    expect(page.locator("#preview")).to_contain_text("out of date")
    expect(page.locator("#apply")).to_be_hidden()


def test_what_fails_is_marked_in_place_and_legible(page, fabric):
    _, network = fabric
    before = spots(page)
    mend = cut(network, "s2")
    network.do(network.switches["s4"].task.cancel)
    expect(page.locator("#state")).to_have_text("2 alarms")
    expect(page.locator("#state")).not_to_have_class("ready")
    assert drawn_down(page) == ["s4"] and spots(page) == before
    expect(page.locator(".link.down")).to_have_count(5)
    expect(page.locator(".cut")).to_contain_text("s2")
    expect(page.locator("#events")).to_contain_text("switch s4 disconnected")
    badge(page, "f1").click()
    for scheme in "dark", "light":
        page.emulate_media(color_scheme=scheme)
        ratio, text = page.evaluate(CONTRAST)
        assert ratio >= 4.5, (scheme, text)

    page.locator(".alarm", has_text="switch s4").get_by_role("button", name="Dismiss").click()
    expect(page.locator("#state")).to_have_text("1 alarm")
    assert spots(page) == {name: spot for name, spot in before.items() if name != "s4"}
    mend()
    network.connect(network.switches["s4"])
    expect(page.locator(".link:not(.down)")).to_have_count(32)
    expect(page.locator("#state")).to_have_text("ready")
    assert spots(page) == before


def drawn_down(page):
    return page.locator(".switch.down").evaluate_all("all => all.map(each => each.dataset.name)")


def test_a_large_tree_on_a_phone_and_a_restart_during_apply(tmp_path, browser):
    with tree(tmp_path, 6) as (rig, _), browsing(rig.api.url, browser, **PHONE) as page:
        names = page.locator(".switch rect + text")
        expect(names).to_have_count(45)
        for _ in range(2):
            press(page, "Zoom in")
        assert min(names.evaluate_all("all => all.map(e => +e.getAttribute('font-size'))")) >= 11
        assert page.evaluate("document.documentElement.scrollWidth") == 390

        badge(page, "f1").tap()
        switch(page, "s45").tap()
        expect(page.locator("#apply")).to_be_visible()
        page.route("**/previews/*", lambda route: (rig.kill(), route.continue_()))
        press(page, "Apply")
        expect(page.locator("#banner")).to_contain_text("not yet known whether the VNFs moved")
        rig.start()
        expect(page.locator("#banner")).to_contain_text("are not where the preview put them")
        page.keyboard.press("Escape")
        expect(page.locator("#banner")).to_be_hidden()
