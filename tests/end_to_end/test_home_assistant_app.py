"""The app's files against the Supervisor's rules, and its entry point against a stand-in and Mosquitto."""

import http.client
import json
import os
import re
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import jsonschema
import pytest
import yaml

from bmsd import __version__
from bmsd.cell.profile import built_in_names
from bmsd.cli.home_assistant_app import Options
from tests.helpers import live
from tests.helpers.published import SECRET
from tests.helpers.support import BMSD, ROOT, eventually, free_port, get, program

OPTION_TYPE = r"^(bool|str|int\(\d+,\d+\)|float\(\d*\.?\d+,\d*\.?\d+\)|list\(\w+(\|\w+)+\))\??$"
# A part of what supervisor/apps/validate.py allows for the keys in use. Read it before adding another.
SUPERVISORS_RULES = {
    "required": ["name", "version", "slug", "description", "arch"],
    "additionalProperties": False,
    "properties": {
        **{key: {"type": "string"} for key in ("name", "version", "description", "panel_icon")},
        "slug": {"type": "string", "pattern": r"^[-_.A-Za-z0-9]+$"},
        "arch": {"type": "array", "items": {"enum": ["aarch64", "amd64"]}},
        "services": {"type": "array", "items": {"enum": ["mqtt:want", "mqtt:need"]}},
        "map": {"type": "array", "items": {"enum": ["addon_config", "app_config"]}},
        "ingress": {"type": "boolean"},
        "options": {"type": "object"},
        "schema": {"type": "object", "additionalProperties": {"type": "string", "pattern": OPTION_TYPE}},
    },
}


def test_the_config_follows_the_rules_and_the_code():
    config = yaml.safe_load((ROOT / "config.yaml").read_text())
    jsonschema.validate(config, SUPERVISORS_RULES)
    assert config["version"] == __version__
    assert config["schema"].keys() == Options.model_fields.keys()
    required = {key for key, kind in config["schema"].items() if not kind.endswith("?")}
    assert required == config["options"].keys() == {"chemistry", "capacity_ah"}
    assert set(config["schema"]["chemistry"][5:-1].split("|")) == set(built_in_names())
    assert set(re.findall(r"^\| `(\w+)`", (ROOT / "DOCS.md").read_text(), re.M)) == config["schema"].keys()
    assert yaml.safe_load((ROOT / "repository.yaml").read_text())["name"]
    assert f'"-m", "{Options.__module__}"' in (ROOT / "Dockerfile").read_text()


def test_every_option_is_explained_on_the_configuration_tab():
    texts = yaml.safe_load((ROOT / "translations/en.yaml").read_text())["configuration"]
    assert texts.keys() == Options.model_fields.keys()
    for text in texts.values():
        assert {key: type(value) for key, value in text.items()} == {"name": str, "description": str}


@pytest.mark.parametrize("name", ["config", "build", "repository"])
def test_the_supervisor_finds_no_stray_file(name):
    """It looks for each of these in every folder."""
    found = [path.relative_to(ROOT) for path in ROOT.glob(f"[!.]*/**/{name}.*")]
    assert not [path for path in found if path.suffix in (".json", ".yaml", ".yml")]


@contextmanager
def supervisor(service):
    """Names the broker once `service` holds one."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            is_known = service and (self.path, self.headers["Authorization"]) == (
                "/services/mqtt",
                "Bearer t0k",
            )
            self.send_response(200 if is_known else 400)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            answer = {"result": "ok", "data": service} if is_known else {"result": "error", "message": "no"}
            self.wfile.write(json.dumps(answer).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port
        server.shutdown()


@contextmanager
def app(folder, supervisor_port, status=0, **options):
    """Yields its ingress port. Its log is in app.log."""
    (folder / "options.json").write_text(json.dumps(options))
    port, log = free_port(), folder / "app.log"
    command = [sys.executable, "-m", "bmsd.cli.home_assistant_app", "--data", folder]
    command += ["--own-config", folder / "own.toml", "--supervisor", f"http://127.0.0.1:{supervisor_port}"]
    command += ["--listen", f"127.0.0.1:{port}", "--gateway", "127.0.0.1"]
    environment = os.environ | {"SUPERVISOR_TOKEN": "t0k"}
    with log.open("w") as file, live.process(command, stderr=file, env=environment) as child:
        try:
            yield port
            if not status:
                child.terminate()
            assert child.wait(60) == status
        finally:
            print(log.read_text())  # shown if the test fails
    assert "Traceback" not in log.read_text()


@pytest.fixture
def service(tmp_path):
    """A running broker, as the Supervisor describes it."""
    port, users = free_port(), tmp_path / "users"
    subprocess.run(
        [program("mosquitto_passwd", "mosquitto"), "-c", "-b", users, "addons", SECRET], check=True
    )
    with live.mosquitto(tmp_path, port, f"password_file {users}"):
        login = {"username": "addons", "password": SECRET}
        yield {"addon": "core_mosquitto", "host": "127.0.0.1", "port": port, "ssl": False} | login


def state_at(port):
    packs = eventually(lambda: json.loads(get(port, "/api/state"))["packs"], 180)
    return packs[0]["state"] or {}


def test_it_finds_a_pack_publishes_it_and_remembers_it(service, tmp_path):
    bridge = [
        *BMSD,
        "simulate",
        "--cells",
        4,
        "--mqtt",
        f"127.0.0.1:{service['port']}",
        "--username",
        "addons",
    ]
    with (
        supervisor(service) as supervisor_port,
        live.Subscriber(service["port"], lambda client: client.username_pw_set("addons", SECRET)) as heard,
    ):
        with (
            live.process(bridge, env=os.environ | {"BMSD_MQTT_PASSWORD": SECRET}),
            app(tmp_path, supervisor_port, chemistry="nmc", capacity_ah=100, positive="charge") as port,
        ):
            eventually(lambda: "The search for a battery" in get(port, "/"))
            eventually(lambda: state_at(port).get("soc_percent"))
            eventually(lambda: heard.last_json("bmsd/battery/state").get("soc_percent"))
            eventually(lambda: heard.texts("homeassistant/device/bmsd_battery/config"))
            assert "page/main.js" in get(port, "/")
            stranger = http.client.HTTPConnection("127.0.0.1", port, source_address=("127.0.0.2", 0))
            with closing(stranger):
                stranger.request("GET", "/api/state")
                assert stranger.getresponse().status == 403
        assert not [name for name in ("app.log", "found.toml") if SECRET in (tmp_path / name).read_text()]
        # The bridge is silent now, so a new search would find nothing.
        with app(tmp_path, supervisor_port, chemistry="nmc", capacity_ah=50, positive="charge") as port:
            assert eventually(lambda: state_at(port))["capacity_ah"] == pytest.approx(50, rel=0.2)
    assert "battery: resumed" in (tmp_path / "app.log").read_text()
    assert (tmp_path / "state.db").exists()


def test_it_waits_for_the_broker_and_then_runs_ones_own_config(service, tmp_path):
    (tmp_path / "own.toml").write_text(live.pack() + '[mqtt]\nprefix = "shed"')
    named = {}
    with (
        supervisor(named) as supervisor_port,
        live.Subscriber(service["port"], lambda client: client.username_pw_set("addons", SECRET)) as heard,
        app(tmp_path, supervisor_port) as port,
    ):
        eventually(lambda: "Start the Mosquitto broker app" in get(port, "/"))
        named |= service
        heard.wait_for("shed/virtual/daemon", "online")


def test_it_stops_in_the_middle_of_a_search_and_names_a_missing_option(service, tmp_path):
    with supervisor(service) as supervisor_port:
        with app(tmp_path, supervisor_port, chemistry="lfp", capacity_ah=280) as port:
            eventually(lambda: get(port, "/"))
        with app(tmp_path, supervisor_port, status=2, chemistry="lfp"):
            pass
    assert "set chemistry and capacity_ah" in (tmp_path / "app.log").read_text()
