"""The installer's page, in a real browser."""

import contextlib
import shutil

import numpy as np
import pytest

import jax_utmost as ju
from tests.oracles import DATA

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
NAMES = ["</script><script>document.title='x'</script>", "<b>B</b>", "C", "D"]
SENSORS = np.array([[0, 0], [0, 6], [4, 3], [12, 6]])
SITE = {"obstacles": [ju.Prism([[6, 0], [6, 6]])]}


pytestmark = pytest.mark.skipif(
    not BROWSER, reason="there is no browser: install Debian's chromium"
)


@contextlib.contextmanager
def opened(path):
    """The page must raise no error, and ask for nothing but itself."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=BROWSER).new_page(), []
        page.on("pageerror", events.append)
        page.on("request", lambda request: events.append(request.url))
        page.goto(path.as_uri())
        yield page
        assert events == [path.as_uri()]


def pointed(page, x, y):
    left, top = page.evaluate("p => at(p)", [x, y])
    page.hover("#map", position={"x": left, "y": top})
    text = page.inner_text("#spot")
    spot = [float(each) for each in text[text.index("(") + 1 : text.index(")")].split(",")]
    assert spot == pytest.approx([x, y], abs=0.2)
    return text, spot


def colour(page, x, y):
    script = "p => [...base.getContext('2d').getImageData(...at(p).map(x => 2 * x), 1, 1).data]"
    return page.evaluate(script, [x, y])[:3]


def test_the_sheet(tmp_path):
    model, targets = ju.TOA(sigma=0.1), ju.Box([0.5, 0.5], [11.5, 5.5]).grid(step=1)
    today, room = SENSORS[:3] + np.array([0.2, 0]), ju.Box([0, 0], [12, 6])
    layout = ju.place(model, [room], targets, installed=SENSORS, count=4, current=today, **SITE)
    ju.plot.report(layout, tmp_path / "site.html", title="<i>Hall</i>", names=NAMES, plan=room)
    with opened(tmp_path / "site.html") as page:
        text, spot = pointed(page, 2, 2)
        error = float(text.split("error ")[1].split()[0])
        assert error == pytest.approx(ju.evaluate(model, SENSORS[:3], [spot]).rms[0], rel=0.01)
        assert text.endswith(f"It hears 3: {', '.join(NAMES[:3])}")
        assert "not served. It hears 1: D" in pointed(page, 9, 2)[0]
        assert page.title() == page.inner_text("h1") == "<i>Hall</i>"
        assert "TOA with a deviation of 0.1 m" in page.inner_text("#facts")
        assert "C\t4.00\t3.00\t2.00 →\t3.00" in page.inner_text("#sensors")
        assert page.locator("#sensors tr").count() == 5

        page.click("text=Pass or fail")
        found = [colour(page, *spot) for spot in ([2, 2], [9, 2], [9, -0.15])]
        np.testing.assert_allclose(found, [[166, 219, 160], [214, 39, 40], [255] * 3], atol=3)
        assert page.pdf(prefer_css_page_size=True).count(b"/Type /Page\n") == 1

        before = page.evaluate("at([9, 2])[0] - at([2, 2])[0]")
        page.click("button:text('+')")
        assert page.evaluate("at([9, 2])[0] - at([2, 2])[0]") == pytest.approx(1.5 * before)
        pointed(page, 5, 3)
        page.click("text=Before")
        assert page.locator("#sensors tr").count() == 4


def test_the_page_of_a_plan_gives_coordinates_also_after_a_drag(cli, tmp_path):
    cli(f"plan {DATA}/faults/drawings/ros_unknown.yaml --report plan.html")
    with opened(tmp_path / "plan.html") as page:
        pointed(page, 2, 2)
        before = page.evaluate("at([2, 2])[0]")
        page.mouse.down()
        page.mouse.move(600, 400)
        page.mouse.up()
        assert page.evaluate("at([2, 2])[0]") != before
        page.click("text=Fit")
        for x in (2, 8):
            pointed(page, x, 2)
            page.mouse.down()
            page.mouse.up()
        assert float(page.inner_text("#spot").split()[-3]) == pytest.approx(6, abs=0.05)
