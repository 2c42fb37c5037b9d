"""Run every example in the README and the docs: each page in a fresh process and folder.

A block with title="name" is written to that file. Other Python blocks run in order, and each
"# prints text" comment must be in what its block prints. In shell blocks the jaxmeta commands run.
"""

import concurrent.futures
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def program_of(page):
    """One script for a page. It is a real file, so that spawned workers can import it."""
    lines = ["from check_docs import printing, shell, write", 'if __name__ == "__main__":', " pass"]
    for language, title, code in BLOCK.findall(page.read_text()):
        if title:
            lines.append(f" write({title!r}, {code!r})")
        elif language == "python":
            lines.append(f" with printing({re.findall(r'# prints (.*)', code)!r}):")
            lines.append(f"  exec(compile({code!r}, {page.name!r}, 'exec'))")
        elif language == "sh":
            lines += [
                f" shell({line!r})" for line in code.splitlines() if line.startswith("jaxmeta")
            ]
    return "\n".join(lines)


def write(name, text):
    Path(name).write_text(text)


def shell(line):
    subprocess.run(f'"{sys.executable}" -m {line}', shell=True, check=True)


@contextlib.contextmanager
def printing(expected):
    with contextlib.redirect_stdout(io.StringIO()) as said:
        yield
    print(said.getvalue())
    for text in expected:
        if text not in said.getvalue():
            sys.exit(f"The example should print {text!r}.")


def check(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text()))
    problems = [f"broken link {link}" for link in links if not (page.parent / link).exists()]
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "page.py").write_text(program_of(page))
        settings = {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT / "scripts")}
        done = subprocess.run(
            [sys.executable, "page.py"],
            cwd=folder,
            env=os.environ | settings,
            capture_output=True,
            text=True,
        )
    problems += [done.stdout[-1500:] + done.stderr[-2500:]] * bool(done.returncode)
    print(f"{page.name}: {time.perf_counter() - began:.0f} s", *problems, sep="\n", flush=True)
    return not problems


if __name__ == "__main__":
    pages = list(map(Path, sys.argv[1:])) or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        sys.exit(not all(list(pool.map(check, pages))))
