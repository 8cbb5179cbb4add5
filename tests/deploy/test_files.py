"""The Docker, Kubernetes and Prometheus files, as far as that goes without an engine or a cluster."""

import json
import math
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from steadycast.server.process.config import fields, load_settings, variable_of
from tests import needs
from tests.deploy.programs import listening, read_yaml, reserved_port

DOCKER = needs.ROOT / "docker"
WORKER_MB = 512  # a process with its viewers, and their sockets' buffers
KUSTOMIZATION = read_yaml("deploy/kustomization.yaml")
RESOURCES = [
    resource
    for name in KUSTOMIZATION["resources"]
    for resource in yaml.safe_load_all((needs.ROOT / "deploy" / name).read_text())
]


def run(*command, variables=None):
    done = subprocess.run(command, env={**os.environ, **(variables or {})}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def image():
    """The last instruction of each kind in the Dockerfile."""
    text = (DOCKER / "Dockerfile").read_text().replace("\\\n", "")
    return dict(line.split(" ", 1) for line in text.splitlines() if line[:1].isupper())


def image_variables():
    return dict(word.split("=", 1) for word in shlex.split(image()["ENV"]) if not word.startswith("PATH="))


def settings_from(variables):
    """The proxy ignores a variable that it does not know, so a misspelt one is caught here."""
    assert {name for name in variables if name.startswith("STEADYCAST_")} <= {
        variable_of(key) for key, _ in fields()
    }
    return load_settings(None, {**image_variables(), **variables}, {})


def test_promtool_accepts_the_configuration_and_every_alert_passes_its_test():
    promtool, folder = needs.program("promtool"), needs.ROOT / "deploy/prometheus"
    run(promtool, "check", "config", folder / "prometheus.yml")
    run(promtool, "test", "rules", folder / "rules.test.yml")
    alerts = {rule.get("alert") for rule in read_yaml(folder / "rules.yml")["groups"][0]["rules"]} - {None}
    cases = [
        case
        for test in read_yaml(folder / "rules.test.yml")["tests"]
        for case in test.get("alert_rule_test", ())
    ]
    assert {case["alertname"] for case in cases if case["exp_alerts"]} == alerts
    assert (
        set(re.findall(r"`(Steadycast\w+)`", (needs.ROOT / "docs/how-to/monitor.md").read_text())) == alerts
    )


def test_compose_files_fit_the_specification_and_each_other():
    run(
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        *DOCKER.glob("*.yaml"),
    )
    shared = read_yaml("docker/services.yaml")["services"]
    mounts = {
        name: dict(one.split(":")[1::-1] for one in service["volumes"]) for name, service in shared.items()
    }
    sources = {source for mounted in mounts.values() for source in mounted.values()}
    for name, public in (("compose.yaml", []), ("compose.origin.yaml", ["8080:8080"])):
        compose = read_yaml(DOCKER / name)
        services = compose["services"]
        assert {name: one["extends"]["service"] for name, one in services.items()} == {
            one: one for one in shared
        }
        assert {source for source in sources if not (DOCKER / source).is_dir()} == compose["volumes"].keys()
        ports = [port for one in [*shared.values(), *services.values()] for port in one.get("ports", ())]
        assert [port for port in ports if not port.startswith("127.0.0.1:")] == public
    (provider,) = read_yaml("grafana/provisioning/dashboards/steadycast.yaml")["providers"]
    home = Path(shared["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"]
    assert (DOCKER / mounts["grafana"][str(home.parent)] / home.name).is_file()
    (source,) = read_yaml("grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    assert (
        source["jsonData"]["timeInterval"]
        == read_yaml("deploy/prometheus/prometheus.yml")["global"]["scrape_interval"]
    )
    given = read_yaml("docker/compose.origin.yaml")["services"]["steadycast"]["environment"]
    defaults = {
        name: re.sub(r"\$\{\w+:(?:-(.*)|.*)\}", lambda found: found[1] or "http://origin.invalid", value)
        for name, value in given.items()
    }
    assert settings_from(defaults).listen == "[::]:8080"


@pytest.mark.parametrize("name", ["compose.yaml", "compose.origin.yaml"])
def test_no_public_port_goes_through_dockers_userland_proxy(name):
    """Docker relays a port with no host address if the network lacks IPv6."""
    compose = read_yaml(DOCKER / name)
    for service in compose["services"].values():
        for port in service.get("ports", ()):
            if port.count(":") == 1:
                assert compose["networks"]["default"]["enable_ipv6"]
                assert service["environment"]["STEADYCAST_LISTEN"] == "[::]:" + port.partition(":")[2]
    assert not re.search(r"-p \d+:", (needs.ROOT / "docs/how-to/deploy.md").read_text())


async def test_the_images_command_serves_and_its_health_check_tells_whether_it_does(tmp_path):
    instructions = image()
    assert int(instructions["USER"]) > 0
    program, *arguments = json.loads(instructions["ENTRYPOINT"]) + json.loads(instructions["CMD"])
    check = [sys.executable, *json.loads(instructions["HEALTHCHECK"].partition("CMD ")[2])[1:]]
    with reserved_port() as port, reserved_port() as origin:
        variables = {
            **image_variables(),
            "XDG_CACHE_HOME": str(tmp_path),
            "STEADYCAST_ORIGIN": f"http://127.0.0.1:{origin}",
            "STEADYCAST_LISTEN": "127.0.0.1:0",
            "STEADYCAST_ADMIN": f"127.0.0.1:{port}",
            "STEADYCAST_ADMIN_TOKEN": "not for the health check",
        }
        async with listening(
            [Path(sys.executable).with_name(program), *arguments], port, variables
        ) as process:
            run(*check, variables=variables)
        assert process.returncode == 0
        with pytest.raises(AssertionError, match="ConnectionRefusedError"):
            run(*check, variables=variables)


def test_kubernetes_resources_fit_the_schema():
    for resource in RESOURCES:
        kubernetes_validate.validate(resource, "1.32", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**RESOURCES[-1], "spec": {"prots": []}}, "1.32", strict=True)


def pod_variables(kind, pod_name):
    """The container's environment, with references expanded as the kubelet does."""
    (workload,) = (resource for resource in RESOURCES if resource["kind"] == kind)
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    maps = {one["name"]: one.get("literals") for one in KUSTOMIZATION["configMapGenerator"]}
    variables = dict(line.split("=", 1) for line in maps[container["envFrom"][0]["configMapRef"]["name"]])
    own = {"metadata.name": pod_name, "metadata.namespace": KUSTOMIZATION["namespace"]}
    for entry in container["env"]:
        if "value" in entry:
            variables[entry["name"]] = re.sub(
                r"\$\((\w+)\)", lambda found: variables[found[1]], entry["value"]
            )
        elif field := entry["valueFrom"].get("fieldRef"):
            variables[entry["name"]] = own[field["fieldPath"]]
    return workload, variables


def test_in_kubernetes_the_balancer_and_the_players_can_reach_every_instance():
    instances, variables = pod_variables("StatefulSet", "steadycast-1")
    settings, (_, balancer) = settings_from(variables), pod_variables("Deployment", "balancer")
    assert settings.public_url == "http://steadycast-1.video.example.com"
    assert (settings.fallback_url, settings.groups.by) == ("http://video.example.com", balancer["GROUPS_BY"])
    pods = [f"steadycast-{at}" for at in range(instances["spec"]["replicas"])]
    services = {one["metadata"]["name"]: one["spec"] for one in RESOURCES if one["kind"] == "Service"}
    for number, pod in enumerate(pods, 1):
        assert list(services[pod]["selector"].values()) == [pod]
        host = f"{pod}.{instances['spec']['serviceName']}.{KUSTOMIZATION['namespace']}.svc.cluster.local"
        assert balancer[f"INSTANCE_{number}"] == f"{host}:{settings.listen.rpartition(':')[2]}"
        assert settings.admin.endswith(":" + balancer[f"ADMIN_PORT_{number}"])
    read = set(re.findall(r"\$\{(\w+)", (needs.ROOT / "deploy/haproxy/haproxy.cfg").read_text()))
    assert read == {name for name in balancer if re.match("INSTANCE|ADMIN_PORT|BALANCER|GROUPS", name)}


def test_the_pods_memory_limit_is_above_what_its_settings_allow():
    instances, variables = pod_variables("StatefulSet", "steadycast-0")
    settings = settings_from(variables)
    (container,) = instances["spec"]["template"]["spec"]["containers"]
    limit_mb = int(container["resources"]["limits"]["memory"].removesuffix("Gi")) * 2**30 / 1e6
    ffmpeg_mb = (
        math.ceil(settings.measure.cpu_cores) * settings.measure.memory_mb * 1.024
    )  # ulimit counts KiB
    assert limit_mb >= ffmpeg_mb + settings.cache.size_mb + (settings.workers + 1) * WORKER_MB


def test_the_down_alert_knows_the_pods_by_their_label():
    instances, _ = pod_variables("StatefulSet", "steadycast-0")
    ((name, value),) = instances["spec"]["template"]["metadata"]["labels"].items()
    rules = read_yaml("deploy/prometheus/rules.yml")["groups"][0]["rules"]
    (down,) = (rule["expr"] for rule in rules if rule.get("alert") == "SteadycastDown")
    assert f'up{{{re.sub("[./]", "_", name)}="{value}"}} == 0' in down
