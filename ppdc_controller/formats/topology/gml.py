"""GML. NetworkX reads it, once the spellings that it trips over are put in its own."""

import re

import networkx as nx

# Each pattern steps over strings and comments, which may hold anything.
_START = re.compile(r'"[^"]*"|#.*|(?<!\S)(graph(?:\s|#.*\n)*\[)')
_AWKWARD = re.compile(r'("[^"]*")|#.*|(?<=\s)([+-]?\d+)([eE][+-]?\d+)\b')


def is_gml(text: str) -> bool:
    return "graph" in text and any(found[1] for found in _START.finditer(text))


def parse_gml(text: str) -> nx.MultiGraph:
    text = _AWKWARD.sub(_respelt, text)
    # Files have parallel edges without saying so, and labels that repeat.
    at = next((found.end() for found in _START.finditer(text) if found[1]), 0)
    return nx.parse_gml(f"{text[:at]} multigraph 1 {text[at:]}", label=None)


def _respelt(found: re.Match[str]) -> str:
    if string := found[1]:  # on one line, and the later lines keep their numbers
        lines = string.splitlines()
        return " ".join(filter(None, map(str.strip, lines))) + "\n" * (len(lines) - 1)
    if found[2]:  # 1e-3 would be the number 1 and an attribute e
        return f"{found[2]}.0{found[3]}"
    return ""  # a quote in a comment would open a string
