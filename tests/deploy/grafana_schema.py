"""Makes a JSON Schema from the types that Grafana publishes on npm, and keeps it in the cache folder."""

import json
import subprocess
import tempfile
from pathlib import Path

from jsonschema import Draft7Validator

from steadycast.directories import cache_dir
from tests import needs

_GENERATOR = "ts-json-schema-generator@2.4.0"
_RAW = "./node_modules/@grafana/schema/dist/types/raw"
_SOURCE = f"""
import type * as dashboard from "{_RAW}/dashboard/x/types.gen";
import type * as stat from "{_RAW}/composable/stat/panelcfg/x/types.gen";
import type * as timeseries from "{_RAW}/composable/timeseries/panelcfg/x/types.gen";
export interface Parts {{
  dashboard: dashboard.Dashboard;
  stat: stat.Options;
  timeseries: timeseries.Options;
  timeseries_fields: timeseries.FieldConfig;
}}
"""


def validators(version):
    """For each of `Parts`. They refuse properties that Grafana does not know."""
    cached = cache_dir() / "tests" / f"grafana-schema-{version}.json"
    if not cached.is_file():
        npm = needs.program("npm")
        cached.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cached.parent) as folder:
            Path(folder, "package.json").write_text("{}")
            Path(folder, "parts.ts").write_text(_SOURCE)
            install = [
                npm,
                "install",
                "--ignore-scripts",
                "--no-audit",
                f"@grafana/schema@{version}",
                _GENERATOR,
            ]
            generate = ["node_modules/.bin/ts-json-schema-generator", "--path=parts.ts", "--type=Parts"]
            for command in (install, [*generate, "--no-type-check", "--expose=none", "--out=schema.json"]):
                subprocess.run(command, cwd=folder, check=True, timeout=600)
            Path(folder, "schema.json").replace(cached)
    definitions = json.loads(cached.read_text())["definitions"]
    parts = definitions["Parts"]["properties"]
    return {name: Draft7Validator({**part, "definitions": definitions}) for name, part in parts.items()}
