"""Checks on a page that is open in a browser."""

MARKUP = "</script><img src=x onerror=alert(1)>"
LAPTOP, PAPER = 1280, 718  # pixels; the second is A4 within margins of 1 cm
OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll(".scroll, .matrix td")]
    .filter((each) => each.scrollWidth > each.clientWidth + 1).map((each) => each.outerHTML.slice(0, 80))"""


def cells(page, row):
    return page.locator(row).locator("td").all_inner_texts()


def check_layout(page):
    """Nothing is cut off or needs scrolling sideways, on a laptop or on paper."""
    for media, width in (("screen", LAPTOP), ("print", PAPER)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(OVERFLOWING) == [], media
