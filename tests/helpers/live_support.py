"""A live network in a process of its own, and a browser on its dashboard."""

import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager

from deployment_support import unavailable
from support import COMMAND, wait_until

import saddlenet


def market_optimum(total=0.0, **changed):
    """The electricity market, by bisection on the price. An agent is (a, b, upper bound, sign), or None if gone."""
    agents = {
        "uc1": (0.0031, 8.71, 150, 1),
        "uc2": (0.0074, 3.53, 150, 1),
        "user1": (0.0935, -17.17, 91.79, -1),
        "user2": (0.0417, -12.28, 147.29, -1),
        "user3": (0.1007, -18.42, 91.41, -1),
    } | changed
    agents = {name: agent for name, agent in agents.items() if agent}
    low, high = -100.0, 100.0
    for _ in range(100):
        price = (low + high) / 2
        x = {name: min(max(-(b + sign * price) / (2 * a), 0), upper) for name, (a, b, upper, sign) in agents.items()}
        excess = sum(agents[name][3] * value for name, value in x.items()) - total
        low, high = (price, high) if excess > 0 else (low, price)
    return x


def distance(x, best):
    assert x.keys() == best.keys()
    return max(abs(x[name][0] - value) for name, value in best.items()) / max(best.values())


class Live(saddlenet.Control):
    def __init__(self, process, url):
        super().__init__(url)
        self.process, self.url = process, url

    def settled(self):
        status = self.wait(120)
        assert status["settled"], (status["state"], status["message"])
        return status

    def result(self, status=0):
        """Stops it."""
        self.stop()
        printed = self.process.communicate(timeout=60)[0]
        assert self.process.returncode == status, printed
        return json.loads(printed)


@contextmanager
def live(*arguments, command="run", cwd=None):
    """Standard error goes to a file, since a full pipe would stop the run."""
    with tempfile.NamedTemporaryFile("w+") as errors:
        line = [*COMMAND, command, *map(str, arguments), "--live", "--json"]
        process = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=errors, text=True, cwd=cwd)

        def printed():
            with open(errors.name) as file:
                return file.read()

        try:
            wait_until(lambda: "token=" in printed() or process.poll() is not None, 300)
            assert "live: " in printed(), printed()
            network = Live(process, printed().split("live: ")[1].split()[0])
            network.printed = printed
            yield network
            assert "Traceback" not in printed(), printed()
        finally:
            process.terminate()
            try:
                process.stdout.closed or process.communicate(timeout=60)
            finally:
                process.kill()
                process.wait()
                process.stdout.close()


@contextmanager
def browser(url, size=(1400, 960)):
    from selenium import webdriver

    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        unavailable("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in (
        "headless=new",
        "no-sandbox",
        "disable-dev-shm-usage",
        "disable-background-networking",
        "no-proxy-server",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")  # it must reach nothing else
    options.add_argument(f"--window-size={size[0]},{size[1]}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.get(url)
        yield page
