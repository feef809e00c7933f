"""The framework's parser ends on any frame. It runs in a child, as a failure is a hang."""

import subprocess
import sys
from pathlib import Path


def test_no_frame_makes_the_parser_loop_or_raise(framework):
    command = [sys.executable, "-m", "tests.support.payloads", framework]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=60)
