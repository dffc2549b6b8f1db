"""Headless Chromium for the pages, and the command line."""

import shlex
import shutil
import sys

import pytest

from sim.cli import main

FLAGS = "gpu quic background-networking component-update sync"


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--no-first-run", *(f"--disable-{flag}" for flag in FLAGS.split())]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def visit(browser):
    """Open a file. Afterwards, its page must have logged nothing and asked for no other file."""
    page, events = browser.new_page(), []
    for kind in "console", "pageerror", "dialog":
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda request: request.is_navigation_request() or events.append(request))

    def open_page(path):
        page.goto(path.as_uri())
        return page

    yield open_page
    page.close()
    assert events == []


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs a `ccast` command line, checks its exit code, and gives what it printed."""

    def run(arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["ccast", *shlex.split(arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed

    return run
