"""Test `gpuqrs view` as a process on loopback and in a browser."""

import http.client
import json
import signal
import subprocess
import urllib.parse

import numpy as np
import pytest

import gpuqrs
from helpers import GPUQRS, copy_records, evaluate, query_rows, read_files, run_command

RECORD = "a <img src=x onerror=alert(1)> &b"
WEAK_DETECTOR = "riesz[threshold=0.9]"
ERRORS_SQL = "FROM errors WHERE detector = ? AND record = ?"


@pytest.fixture(scope="module")
def results(synthetic, tmp_path_factory):
    folder = copy_records(synthetic, tmp_path_factory.mktemp("viewer") / "db", "sinus", "ectopic-noisy")
    for suffix in (".hea", ".syn"):
        (folder / f"ectopic-noisy{suffix}").rename(folder / f"{RECORD}{suffix}")
    evaluate(folder, folder.parent / "out", detectors=["learned", "riesz"], set={"riesz.threshold": 0.9})
    return folder.parent / "out"


@pytest.fixture(scope="module")
def url(results):
    before = read_files(results)
    with subprocess.Popen([*GPUQRS, "view", results, "--no-browser"], stdout=subprocess.PIPE, text=True) as viewer:
        yield viewer.stdout.readline().strip()
        viewer.send_signal(signal.SIGTERM)
    assert viewer.returncode == 0
    assert read_files(results) == before


def request(url, path, method="GET", headers=(), **parameters):
    """Send a request to the viewer with its token, and return the status and the body."""
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    query = urllib.parse.urlencode(dict(urllib.parse.parse_qsl(parts.query)) | parameters)
    connection.request(method, f"{path}?{query}", headers=dict(headers))
    with connection.getresponse() as response:
        return response.status, response.read()


def wait_for_state(page):
    """Wait until the page has drawn itself without a problem, and return the state in its address."""
    page.wait_for_selector("body[aria-busy=false]")
    assert page.is_hidden("#problem"), page.text_content("#problem")
    return dict(urllib.parse.parse_qsl(urllib.parse.urlsplit(page.url).fragment))


def test_from_the_leaderboard_to_each_error(results, url, page):
    requested_urls = []
    page.on("request", lambda sent: requested_urls.append(sent.url))
    page.goto(url)
    wait_for_state(page)
    page.click(f"#leaderboards td:text-is('{WEAK_DETECTOR}')")
    wait_for_state(page)
    page.locator("#signals td", has_text=RECORD).click()
    wait_for_state(page)
    errors = query_rows(
        results, f"SELECT outcome || '-' || sample, cause, time_s {ERRORS_SQL} ORDER BY sample", WEAK_DETECTOR, RECORD
    )
    assert page.text_content("#count") == f"1 of {len(errors)} errors"
    for key in "nnp":
        page.keyboard.press(key)
        state = wait_for_state(page)
    assert state["error"] == errors[1][0]
    assert float(state["start"]) < errors[1][2] < float(state["stop"])

    page.reload()
    assert wait_for_state(page) == state
    assert page.text_content("#count").startswith("2 of")
    page.select_option("#cause", errors[0][1])
    wait_for_state(page)
    assert page.locator("#errors tbody tr").count() == sum(cause == errors[0][1] for _, cause, _ in errors)
    assert all(address.startswith(url.partition("?")[0]) for address in requested_urls)


def test_panning_zooming_and_what_changed(results, url, page):
    where = {"database": "db", "record": RECORD, "lead": "II", "detector": WEAK_DETECTOR, "start": 20, "stop": 30}
    page.goto(f"{url}#{urllib.parse.urlencode(where)}")
    wait_for_state(page)
    box = page.locator("#chart").bounding_box()
    page.mouse.move(box["x"] + 600, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 100, steps=3)
    page.mouse.up()
    page.wait_for_url(lambda address: "start=20&" not in address)
    assert float(wait_for_state(page)["start"]) > 22
    page.click("#whole")
    assert float(wait_for_state(page)["start"]) == 0
    page.select_option("#other", "learned")
    wait_for_state(page)
    changes = gpuqrs.compare(results, "learned", WEAK_DETECTOR).table("beats").to_pylist()
    expected = [row["change"] for row in changes if row["record"] == RECORD]
    assert page.locator("#errors td:nth-child(2)").all_text_contents() == expected != []


def test_a_window_holds_the_stored_samples_and_the_scored_beats(results, url):
    where = {"database": "db", "record": "sinus", "lead": "II", "detectors": "learned"}
    ecg, fs = gpuqrs.read_signal(results.parent / "db/sinus.hea")
    zoomed = json.loads(request(url, "/api/window", **where, start=4, stop=8)[1])
    np.testing.assert_allclose(zoomed["trace"]["values"], ecg[round(4 * fs) : round(8 * fs)], atol=1e-4)
    beats = gpuqrs.detect(ecg, fs) / fs
    np.testing.assert_allclose(zoomed["lanes"][0]["time"], beats[(beats >= 4) & (beats < 8)], atol=1e-4)
    whole = json.loads(request(url, "/api/window", **where, start=-5, stop=1e9)[1])["trace"]["values"]
    assert (min(whole), max(whole)) == pytest.approx((ecg.min(), ecg.max()), abs=1e-4)
    assert request(url, "/api/window", **where, start="nan", stop=8) == (400, b"'nan' is not a time in seconds")


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, 200),
        ({"token": ""}, 403),
        ({"token": "wrong"}, 403),
        ({"headers": {"Host": "site.invalid"}}, 403),
        ({"headers": {"Origin": "http://site.invalid"}}, 403),
        ({"headers": {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}}, 403),
        ({"method": "POST"}, 501),
    ],
)
def test_only_its_own_page_is_answered(url, changes, status):
    assert url.startswith("http://127.0.0.1:")
    assert [request(url, path, **changes)[0] for path in ("/", "/page.js", "/api/leaderboards")] == [status] * 3


def test_what_cannot_be_served_is_named(results, url, tmp_path):
    assert request(url, "/gpuqrs.json")[0] == 404
    port = urllib.parse.urlsplit(url).port
    assert f"port {port}" in run_command("view", results, "--no-browser", "--port", port, expect=2).stderr
    assert "not a result folder" in run_command("view", tmp_path, "--no-browser", expect=2).stderr
