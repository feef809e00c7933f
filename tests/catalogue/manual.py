"""What the manual says: its table of limits, and every chain that it shows."""

import json
import re
from collections import defaultdict
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]


def limits():
    """The names of cases, by the type of VNF or the other place where they differ."""
    found = defaultdict(set)
    section = (ROOT / "docs/reference/limits.md").read_text().split("\n## ")[1]
    rows = re.findall(r"^\| (.+?) \| (.+?) \|", section, re.M)
    for places, traffic in rows[2:]:
        for place in places.split(", "):
            found[place.strip("`")].update(traffic.split("; "))
    return found


def examples():
    """The chains of each YAML block and of each PUT with curl, by page and number."""
    found = {}
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))):
        text = page.read_text()
        blocks = map(yaml.safe_load, re.findall(r"^```yaml\n(.*?)^```", text, re.M | re.S))
        shown = [block["chains"] for block in blocks if "chains" in block]
        for name, chain in re.findall(r"-X PUT \S+/chains/(\S+) -d '(.*?)'", text, re.S):
            shown.append([{"name": name, **json.loads(chain)}])
        found |= {f"{page.stem}-{number}": chains for number, chains in enumerate(shown, 1)}
    return found
