"""The recipes in examples/: NAME.yaml for the controller, and NAME-agent.yaml."""

from pathlib import Path

import yaml

EXAMPLES = Path(__file__).parents[2] / "examples"


def recipe_chains(name):
    return yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())["chains"]


def recipe_programs(*names):
    """Their programs, for an agent's file in any folder."""
    programs = {}
    for name in names:
        programs |= yaml.safe_load((EXAMPLES / f"{name}-agent.yaml").read_text())["programs"]
    for files in (program.get("files", {}) for program in programs.values()):
        files |= {inside: str(EXAMPLES / source) for inside, source in files.items()}
    return programs
