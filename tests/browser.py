"""Headless Chromium on `file://` pages, and the checks that every report must pass in it."""

import json
import os
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

LAPTOP, PHONE = (1366, 768), (390, 844)
FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage",
]  # fmt: skip


@contextmanager
def chromium(find_program):
    options = webdriver.ChromeOptions()
    options.binary_location = find_program("chromium")
    for flag in FLAGS + (["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    # With the driver named, Selenium does not go looking for one to download.
    with webdriver.Chrome(options, webdriver.ChromeService(find_program("chromedriver"))) as driver:
        yield Browser(driver)


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, path, size=LAPTOP):
        screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        self.driver.get("about:blank")
        self.complaints()
        self.driver.get(path.as_uri())

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent.trim())"
        return self.driver.execute_script(script, selector)

    def complaints(self):
        """Console messages, and requests for anything but the open page, since the last call."""
        events = [json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance")]
        urls = [e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"]
        requests = [url for url in urls if not url.startswith("data:") and url != self.driver.current_url]
        return [entry["message"] for entry in self.driver.get_log("browser")] + requests

    def check_page(self, path):
        """The page loads alone and in silence, shows every picture, and fits a laptop and a phone."""
        for size in (PHONE, LAPTOP):
            self.open(path, size)
            broken = "return [...document.images].filter(i => !i.naturalWidth || !i.alt).length"
            assert self.all("img") and self.driver.execute_script(broken) == 0
            assert self.driver.execute_script("return document.documentElement.scrollWidth") <= size[0]
            assert self.complaints() == []

    def check_sorting(self):
        """A measure's heading sorts by number, up and then down, and Rank restores the first order."""
        first = self.texts(".sortable tbody th")
        rank, _, measure = self.all(".sortable thead button")[:3]
        for order in ("ascending", "descending"):
            measure.click()
            values = [float(text.rstrip("°")) for text in self.texts(".sortable tbody td:nth-child(3)")]
            assert len(set(values)) > 1 and values == sorted(values, reverse=order == "descending")
            assert self.texts(f'[aria-sort="{order}"]') == [measure.text]
        rank.click()
        assert self.texts(".sortable tbody th") == first
        assert self.complaints() == []

    def check_flicker(self):
        """The two sides put different pixels on the screen, and Flicker alternates between them."""
        subject, target, flicker = self.all(".flicker button")[:3]
        planes, picture = self.all(".flicker .planes")[0], self.all(".flicker img")[0]
        assert "data:image" in self.all(".flicker .plane")[0].value_of_css_property("background-image")[:20]
        shots = []
        for button in (subject, target, subject):
            button.click()
            assert button.get_attribute("aria-pressed") == "true"
            shots.append(planes.screenshot_as_png)
        assert shots[0] != shots[1] and shots[0] == shots[2]
        flicker.click()
        for opacity in "01":
            wait = WebDriverWait(self.driver, 30, poll_frequency=0.1)
            wait.until(lambda _, opacity=opacity: picture.value_of_css_property("opacity") == opacity)
        assert self.complaints() == []
