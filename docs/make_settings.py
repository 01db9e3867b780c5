"""Write settings.md from the code: `python docs/make_settings.py`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from dtiflows.settings import Settings, section_types

HEAD = """# Settings

<!-- Written by make_settings.py from the code. -->

A value comes from its default, then `--config FILE.toml`, then `--set section.key=value`, then the
command's own options; the later one wins. Names may be in any letter case, with hyphens or underscores. An
unknown key is an error that suggests the nearest. Every command records the values it used, in a file that
`--config` accepts.

```toml
[registration]
method = "lssvm"

[atlas]
voxel_size = 2.0
```
"""
LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
KINDS = {"boolean": "true or false", "string": "text", "object": "table"}


def values(schema: dict[str, Any]) -> str:
    """What a key may hold, in words."""
    if "anyOf" in schema:
        return " or ".join(values(each) for each in schema["anyOf"] if each.get("type") != "null")
    if "enum" in schema:
        return ", ".join(f"`{choice}`" for choice in schema["enum"])
    if schema.get("type") == "array":
        return f"list: {values(schema.get('items') or schema['prefixItems'][0])}"
    limits = ", ".join(f"{sign} {schema[key]:g}" for key, sign in LIMITS.items() if key in schema)
    return f"{KINDS.get(schema['type'], schema['type'])} {limits}".strip()


def page() -> str:
    lines = [HEAD]
    for name, defaults in Settings().resolved().items():
        schema = section_types()[name].model_json_schema()
        summary = schema["description"].partition("\n\n")[0].replace("\n", " ")
        lines += [
            f"## `{name}`\n",
            f"{summary}\n",
            "| Key | Default | Values | Meaning |",
            "|---|---|---|---|",
        ]
        for key, field in schema["properties"].items():
            default = f"`{json.dumps(defaults[key])}`" if key in defaults else "not set"
            meaning = field["description"].replace("|", r"\|")
            lines.append(f"| `{key}` | {default} | {values(field)} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("settings.md").write_text(page(), encoding="utf-8")
