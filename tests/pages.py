"""Running the examples on a page of the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.slips import assert_no_slips

FENCE = re.compile(r"^```(\w+)\n(.*?)^```$", re.M | re.S)
FILE = re.compile(r"# (\S+\.(?:toml|py))\n")


def script_of(text):
    """A page as one Python program: its Python blocks, its shell blocks, and the files that it shows."""
    lines = []
    for language, code in FENCE.findall(text):
        if named := FILE.match(code):
            lines.append(f"__import__('pathlib').Path({named[1]!r}).write_text({code!r}, encoding='utf-8')")
        elif language == "sh":
            lines.append(f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)")
        elif language == "python":
            lines.append(code)
    return "\n".join(lines)


def run_examples(text, folder):
    script = script_of(text)
    assert script
    (folder / "page.py").write_text(script, encoding="utf-8")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert_no_slips(done.stderr)
