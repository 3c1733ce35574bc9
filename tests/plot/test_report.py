"""The installer's page, in a real browser."""

import shutil

import numpy as np
import pytest

import jax_utmost as ju

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
NAMES = ["</script><script>document.title='x'</script>", "<b>B</b>", "C", "D"]
SENSORS = np.array([[0, 0], [0, 6], [4, 3], [12, 6]])
SITE = {"obstacles": [ju.Prism([[6, 0], [6, 6]])]}


@pytest.mark.skipif(not BROWSER, reason="there is no browser: install Debian's chromium")
def test_pointing_at_a_spot(tmp_path):
    from playwright.sync_api import sync_playwright

    model, targets = ju.TOA(sigma=0.1), ju.Box([0.5, 0.5], [11.5, 5.5]).grid(step=1)
    today = SENSORS[:3] + np.array([0.2, 0])
    layout = ju.place(
        model, [ju.Box([0, 0], [12, 6])], targets, installed=SENSORS, count=4, current=today, **SITE
    )
    ju.plot.report(layout, tmp_path / "site.html", title="<i>Hall</i>", names=NAMES)
    with sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=BROWSER).new_page(), []
        page.on("pageerror", events.append)
        page.on("request", lambda request: events.append(request.url))
        page.goto((tmp_path / "site.html").as_uri())

        def pointed(x, y):
            left, top = page.evaluate("p => at(p)", [x, y])
            page.hover("#map", position={"x": left, "y": top})
            return page.inner_text("#spot")

        text = pointed(2, 2)
        spot = [float(each) for each in text[text.index("(") + 1 : text.index(")")].split(",")]
        assert spot == pytest.approx([2, 2], abs=0.2)
        error = float(text.split("error ")[1].split()[0])
        assert error == pytest.approx(ju.evaluate(model, SENSORS[:3], [spot]).rms[0], rel=0.01)
        assert text.endswith(f"It hears 3: {', '.join(NAMES[:3])}")
        assert "not served. It hears 1: D" in pointed(9, 2)
        assert page.title() == page.inner_text("h1") == "<i>Hall</i>"
        assert page.locator("#sensors tr").count() == 5
        page.click("text=Before")
        assert page.locator("#sensors tr").count() == 4
        assert events == [(tmp_path / "site.html").as_uri()]
