import asyncio
import contextlib
import itertools
import json
import re
import sys
import time

import aiohttp
import yaml

from grafana.generate import FOLDER, dashboards
from grafana.panels import Unit
from steadycast.testbed.viewer import Viewer
from tests import needs
from tests.deploy.grafana_schema import validators
from tests.deploy.programs import listening, read_yaml, reserved_port

BOARDS = {path.name: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
PANELS = [(name, one) for name, board in BOARDS.items() for one in board["panels"] if one["type"] != "row"]

# Every value must be in its unit's range. The upper ends are far above the demo's, but a figure in the wrong
# unit (per cent for a share, milliseconds for seconds) is further still.
RANGES = {
    Unit.VMAF: (0, 100),
    Unit.QOE: (-200, 100),
    Unit.PRICE: (0, 1e9),
    Unit.COUNT: (0, 6),
    Unit.SHARE: (0, 1.001),
    Unit.SECONDS: (0, 60),
    Unit.BITS_PER_S: (0, 1e11),
    Unit.BYTES: (0, 2e9),
    Unit.PER_S: (0, 200),
    Unit.PER_MINUTE: (0, 600),
    Unit.CORES: (0, 4),
}
# And each query of these panels must reach at least this.
FLOORS = {
    "QoE": 10,
    "Picture quality": 20,
    "Fairness": 0.5,
    "Viewers": 1,
    "Instances": 1,
    "Buffer": 0.1,
    "Bitrate": 5e4,
    "Throughput": 1e5,
    "Rate and load": 2e5,
    "Memory": 2e7,
    "Players that report": 0.5,
    "Decisions by curve source": 0.99,
}


def test_the_committed_json_is_what_the_generator_writes():
    assert {name: (FOLDER / name).read_text() for name in BOARDS} == dashboards(), "run `make dashboards`"


def test_dashboards_fit_the_schema_of_the_grafana_that_compose_runs():
    schemas = validators(read_yaml("docker/services.yaml")["services"]["grafana"]["image"].partition(":")[2])
    for board in BOARDS.values():
        schemas["dashboard"].validate(board)
    for _, panel in PANELS:
        schemas[panel["type"]].validate(panel["options"])
        if panel["type"] == "timeseries":
            schemas["timeseries_fields"].validate(panel["fieldConfig"]["defaults"]["custom"])
    misspelt = {**BOARDS["fleet.json"], "panels": [{**PANELS[0][1], "gridpos": {}}]}
    assert not schemas["dashboard"].is_valid(misspelt)


def test_every_panel_is_explained_and_has_a_place_of_its_own():
    for name, panel in PANELS:
        assert panel["description"].endswith("."), (name, panel["title"])
        assert panel["fieldConfig"]["defaults"]["unit"] in RANGES
        assert {one["datasource"]["uid"] for one in [panel, *panel["targets"]]} == {"${datasource}"}
    for board in BOARDS.values():
        assert board["panels"][0]["title"] == "Are viewers happy?"
        assert len({panel["id"] for panel in board["panels"]}) == len(board["panels"])
        cells = [
            cell
            for at in (panel["gridPos"] for panel in board["panels"])
            for cell in itertools.product(
                range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"])
            )
        ]
        assert sorted(cells) == list(itertools.product(range(24), range(len(cells) // 24)))
        declared = {variable["name"] for variable in board["templating"]["list"]}
        assert set(re.findall(r"\$\{?([a-z]+)", json.dumps(board))) == declared


class Prometheus:
    def __init__(self, session):
        self.session = session

    async def is_ready(self):
        async with self.session.get("/-/ready") as response:
            return response.ok

    async def ask(self, path, **query):
        async with self.session.get(f"/api/v1/{path}", params=query) as response:
            answer = await response.json()
        assert answer["status"] == "success", (query, answer)
        return answer["data"]

    async def values(self, expression, instant):
        now_s = time.time()
        if instant:
            return [float(one["value"][1]) for one in (await self.ask("query", query=expression))["result"]]
        found = await self.ask("query_range", query=expression, start=now_s - 300, end=now_s, step=1)
        return [float(value) for one in found["result"] for _, value in one["values"]]

    async def variables(self, board):
        """What each variable stands for as the dashboard opens, with options looked up as in Grafana."""
        texts = {"$__rate_interval": "10s", "$__range": "30m"}
        for variable in board["templating"]["list"][1:]:
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            options = await self.ask(f"label/{label}/values", **{"match[]": filled(selector, texts)})
            options = [one for one in options if re.search(variable.get("regex", "//")[1:-1], one)]
            assert options, variable["query"]
            texts[f"${label}"] = variable.get("allValue", options[0])
            texts[f"${{{label}:doublequote}}"] = json.dumps(options[0])
        return texts


def filled(expression, texts):
    return re.sub(r"\$\w+|\$\{[\w:]+\}", lambda found: texts[found[0]], expression)


async def complaints(prometheus):
    texts, found = {name: await prometheus.variables(board) for name, board in BOARDS.items()}, []
    for name, panel in PANELS:
        low, high = RANGES[panel["fieldConfig"]["defaults"]["unit"]]
        for target in panel["targets"]:
            values = await prometheus.values(filled(target["expr"], texts[name]), target["instant"])
            sound = values and all(low <= value <= high for value in values)
            if not sound or max(values) < FLOORS.get(panel["title"], low):
                found.append((name, panel["title"], target["legendFormat"], sorted(set(values))[::5]))
    for rule in read_yaml("deploy/prometheus/rules.yml")["groups"][0]["rules"]:
        for metric in {
            rule.get("record"),
            *re.findall(r"(?<![:\w])(?:steadycast|process)_\w+", rule["expr"]),
        }:
            if metric and not await prometheus.values(metric, instant=True):
                found.append(("rules.yml", metric))
    return found


async def test_every_query_has_plausible_data_from_the_demo_under_prometheus(tmp_path):
    assert FLOORS.keys() <= {panel["title"] for _, panel in PANELS}
    program = needs.program("prometheus")
    async with contextlib.AsyncExitStack() as stack:
        listen, admin, port = (stack.enter_context(reserved_port()) for _ in range(3))
        demo = [sys.executable, "-m", "steadycast", "demo", "--page", "127.0.0.1:0"]
        demo += ["--listen", f"127.0.0.1:{listen}", "--admin", f"127.0.0.1:{admin}"]
        config = read_yaml("deploy/prometheus/prometheus.yml")
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(needs.ROOT / "deploy/prometheus" / one) for one in config["rule_files"]]
        (job,) = config["scrape_configs"]
        job["static_configs"] = [{"targets": [f"127.0.0.1:{admin}"]}]
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
        flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
        await stack.enter_async_context(
            listening([program, *flags, f"--web.listen-address=127.0.0.1:{port}"], port)
        )
        await stack.enter_async_context(listening(demo, listen))
        prometheus = Prometheus(
            await stack.enter_async_context(aiohttp.ClientSession(f"http://127.0.0.1:{port}"))
        )
        async with asyncio.timeout(120):
            while not (await prometheus.is_ready() and await prometheus.values("steadycast_group_qoe", True)):
                await asyncio.sleep(0.5)

        # Prometheus may have missed the start of the demo's own viewers, so one more arrives.
        late = asyncio.create_task(
            Viewer(f"http://127.0.0.1:{listen}/fjord/manifest.mpd?steer=observe").watch()
        )
        stack.callback(late.cancel)
        deadline_s = time.monotonic() + 120
        while (found := await complaints(prometheus)) and time.monotonic() < deadline_s:
            await asyncio.sleep(2)
        assert found == []
