"""The files in docs/examples/deploy, checked with their own tools and against the real binary."""

import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import httpx
import kubernetes_validate
import pytest
import yaml

from conftest import PATIENCE

REPOSITORY = Path(__file__).parents[2]
DEPLOY = REPOSITORY / "docs/examples/deploy"
PAGE = (REPOSITORY / "docs/operating.md").read_text()
RULES = [rule for group in yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"] for rule in group["rules"]]
DASHBOARD = json.loads((DEPLOY / "dashboard.json").read_text())
TOKEN = "the-token-of-the-server-under-test"
# After its drain, a server may take five seconds for its checkpoint and 20 for its last upload to a bucket.
SECONDS_TO_STOP = 25


def run(*command, **options):
    """Returns all that a command prints, and demands that it succeeds."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, **options}
    done = subprocess.run(command, check=False, text=True, timeout=PATIENCE, **options)
    assert done.returncode == 0, (done.stdout, done.stderr)
    return done.stdout


def get(url, **headers):
    return httpx.get(url, headers=headers, timeout=PATIENCE, trust_env=False)


def announced_origin(log):
    return (found := re.search(r"serving streams at (\w+://[^/]+)/", log)) and found[1]


def seconds(duration):
    return int(duration.removesuffix("s"))


def dashboard_queries():
    """The queries as Prometheus gets them, once Grafana has filled in its variables."""
    queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            queries.append(re.fullmatch(r"label_values\((.*), instance\)", variable["query"])[1])
    return [query.replace("$__rate_interval", "1m").replace("$instance", ".*") for query in queries]


def unknown_names(query, metrics):
    """The metrics, labels and label values in a query that neither the server nor Prometheus itself provides."""
    known = {"up": set()}
    for name, labels in re.findall(r"^(\w+)(\{.*\})? ", metrics, re.MULTILINE):
        known.setdefault(name, set()).update(re.findall(r'(\w+)="(.*?)"', labels))
    grouping = r"\b(?:by|without) \((.*?)\)"
    # What is left without groupings, ranges, functions and operators are the selectors.
    bare = re.sub(rf"{grouping}|\[\w+\]|\w+(?= ?(\(|by |without ))|\b(or|and|unless)\b", " ", query)
    selectors = re.findall(r"\b([a-zA-Z_]\w*)(\{.*?\})?", bare)
    assert selectors, query
    unknown = [name for name, _ in selectors if name not in known]
    for name, matchers in selectors:
        for label, values in re.findall(r'(\w+)[=!~]+"(.*?)"', matchers):
            if label not in ("job", "instance"):
                unknown += [value for value in values.split("|") if (label, value) not in known.get(name, ())]
    labels = {label for name, _ in selectors for label, _ in known.get(name, ())}
    return unknown + [
        label for group in re.findall(grouping, query) for label in group.split(", ") if label not in labels
    ]


def test_promtool_accepts_the_configuration_and_its_rules(tmp_path):
    for name in ["prometheus.yml", "alerts.yml"]:
        shutil.copy(DEPLOY / name, tmp_path)
    (tmp_path / "durable-streams.token").write_text(TOKEN)
    assert f"{len(RULES)} rules found" in run("promtool", "check", "config", tmp_path / "prometheus.yml")


def test_each_alert_fires_and_stays_quiet_when_it_should():
    assert "SUCCESS" in run("promtool", "test", "rules", DEPLOY / "alerts.test.yml")
    tests = yaml.safe_load((DEPLOY / "alerts.test.yml").read_text())["tests"]
    shown = {(check["alertname"], bool(check["exp_alerts"])) for test in tests for check in test["alert_rule_test"]}
    assert shown == {(rule["alert"], fires) for rule in RULES for fires in [True, False]}


def test_the_page_explains_each_alert():
    section = PAGE.split("## Respond to an alert")[1].split("\n## ")[0]
    explained = re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)
    assert [f"DurableStreams{name}" for name in explained] == [rule["alert"] for rule in RULES]


def test_the_dashboards_queries_parse(tmp_path):
    rules = [{"record": f"query_{number}", "expr": query} for number, query in enumerate(dashboard_queries())]
    (tmp_path / "rules.yml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert len(rules) > 20
    assert f"{len(rules)} rules found" in run("promtool", "check", "rules", tmp_path / "rules.yml")


def test_the_queries_name_only_what_a_server_reports(serve):
    metrics = get(f"{serve().origin}/metrics").text
    queries = [*(rule["expr"] for rule in RULES), *dashboard_queries()]
    assert {query: names for query in queries if (names := unknown_names(query, metrics))} == {}
    wrong = 'sum by (code) (rate(durable_streams_requests_total{status=~"4xx|500"}[5m])) / durable_stream_connections'
    assert unknown_names(wrong, metrics) == ["durable_stream_connections", "500", "code"]


def test_the_manual_lists_every_metric(serve):
    manual = "".join((REPOSITORY / "docs" / page).read_text() for page in ["deployment.md", "object-storage.md"])
    listed = {name.removesuffix("_total") for name in re.findall(r"`(\w+)`", manual)}
    # The bucket's four counters of requests share a row.
    listed |= {f"{name}_requests" for name in listed}
    reported = re.findall(r"^# TYPE durable_streams_(\w+)", get(f"{serve().origin}/metrics").text, re.MULTILINE)
    assert len(reported) > 20
    assert [name for name in reported if name.removeprefix("object_store_") not in listed] == []


def test_systemd_has_no_complaint_about_the_unit(tmp_path):
    unit = (DEPLOY / "durable-streams.service").read_text()
    installed = tmp_path / "durable-streams.service"
    installed.write_text(unit.replace("/usr/local/bin/durable-streams", os.environ["SERVER_BINARY"]))
    # It only warns of a setting that it does not know, and it may also warn of this machine's own units.
    complaints = run("systemd-analyze", "verify", installed).splitlines()
    assert [line for line in complaints if installed.name in line] == []


def test_the_units_commands_start_reload_and_stop_a_server(spawn, tmp_path):
    unit = dict(re.findall(r"^(\w+)=(.*)$", (DEPLOY / "durable-streams.service").read_text(), re.MULTILINE))
    state = tmp_path / unit["StateDirectory"]
    state.mkdir()
    (tmp_path / unit["LoadCredential"].split(":")[0]).write_text(f"{TOKEN}\n")
    # A flag would win over the operator's own variables.
    assert unit["ExecStart"] == "/usr/local/bin/durable-streams"
    settings = [re.sub("%[Sd]", str(tmp_path), word) for word in shlex.split(unit["Environment"])]
    server, origin = spawn(["env", "DS_PORT=0", *settings, os.environ["SERVER_BINARY"]], announced_origin)
    run("sh", "-c", unit["ExecReload"], env={"MAINPID": str(server.pid)})
    assert get(f"{origin}/metrics").status_code == 401
    assert get(f"{origin}/metrics", authorization=f"Bearer {TOKEN}").status_code == 200
    server.terminate()
    assert server.wait(PATIENCE) == 0
    assert (state / "CLOSED").exists()
    drain = dict(setting.split("=") for setting in settings)["DS_DRAIN_TIMEOUT"]
    assert seconds(unit["TimeoutStopSec"]) >= seconds(drain) + SECONDS_TO_STOP


@pytest.fixture
def manifest():
    return {item["kind"]: item for item in yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())}


def test_the_manifest_fits_the_schema_of_kubernetes(manifest):
    for item in manifest.values():
        assert kubernetes_validate.validate(item, "1.34", strict=True) == "1.34"
    manifest["StatefulSet"]["spec"]["template"]["spec"]["terminationGracePeriod"] = 90
    with pytest.raises(kubernetes_validate.ValidationError, match="terminationGracePeriod"):
        kubernetes_validate.validate(manifest["StatefulSet"], "1.34", strict=True)


def test_the_manifest_starts_a_server_that_answers_its_probes(manifest, spawn, tmp_path):
    image = dict(re.findall(r"^(USER|ENV) (.*)$", (REPOSITORY / "Dockerfile").read_text(), re.MULTILINE))
    template = manifest["StatefulSet"]["spec"]["template"]
    pod, service = template["spec"], manifest["Service"]["spec"]
    [container] = pod["containers"]
    ports, flags = {port["name"]: port["containerPort"] for port in container["ports"]}, container["args"]
    assert service["selector"].items() <= template["metadata"]["labels"].items()
    assert service["ports"][0]["targetPort"] in ports
    assert image["USER"] == "{runAsUser}:{fsGroup}".format(**pod["securityContext"])
    assert pod["terminationGracePeriodSeconds"] >= seconds(flags[flags.index("--drain-timeout") + 1]) + SECONDS_TO_STOP

    variables = dict(pair.split("=") for pair in image["ENV"].split())
    variables |= {item["name"]: TOKEN if "valueFrom" in item else item["value"] for item in container["env"]}
    assert variables["DS_DATA_DIR"] == container["volumeMounts"][0]["mountPath"]
    # A new ext4 volume is not empty.
    (tmp_path / "volume/lost+found").mkdir(parents=True)
    variables["DS_DATA_DIR"] = tmp_path / "volume"
    # Like a pod, the server gets a network of its own, so it can have the image's address and port.
    within = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    settings = [f"{name}={value}" for name, value in variables.items()]
    server, _ = spawn([*within, "env", *settings, os.environ["SERVER_BINARY"], *flags], announced_origin)

    def status(path, port, *options):
        enter = ["nsenter", "--target", str(server.pid), "--user", "--net", "--preserve-credentials"]
        curl = ["curl", "--silent", "--noproxy", "*", "--output", os.devnull, "--write-out", "%{http_code}"]
        return run(*enter, *curl, *options, f"http://127.0.0.1:{ports[port]}{path}")

    for probe in ["startupProbe", "livenessProbe", "readinessProbe"]:
        assert status(**container[probe]["httpGet"]) == "200"
    assert status("/v1/stream/a", "http", "-XPUT") == "401"
    assert status("/v1/stream/a", "http", "-XPUT", "--oauth2-bearer", TOKEN) == "201"
