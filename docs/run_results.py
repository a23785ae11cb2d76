"""Run the benchmarks behind the manual's tables, then fill the pages: python docs/run_results.py [NAME ...].

A table marked `<!-- results: NAME -->` comes from the command that its page prints with `--run_dir runs/NAME`.
Finished cells are kept, so running this again resumes it.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("docs/*.md")), ROOT / "README.md"]


def commands() -> dict[str, list[str] | None]:
    """For each folder of runs that a table comes from, the arguments of `shiftcast`, or None if no page gives them."""
    found: dict[str, list[str] | None] = {}
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for name in re.findall(r"^<!-- results: ([\w-]+)", text, re.MULTILINE):
            printed = re.search(rf"shiftcast (benchmark [^`\n]*--run_dir runs/{name})(?![\w/-])", text)
            found[name] = found.get(name) or (shlex.split(printed[1]) if printed else None)
    found.pop("bench", None)  # `make bench` writes those
    return found


def main(names: list[str]) -> None:
    known = {name: arguments for name, arguments in commands().items() if arguments}
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"No table comes from {', '.join(unknown)}. Choose among {', '.join(known)}.")
    failed = []
    for name in names or known:
        print("shiftcast", shlex.join(known[name]), flush=True)
        if subprocess.run([Path(sys.executable).with_name("shiftcast"), *known[name]], cwd=ROOT).returncode:
            failed.append(name)
        subprocess.run([sys.executable, "docs/fill_results.py", "runs"], cwd=ROOT, check=True, capture_output=True)
    if failed:
        sys.exit(f"These benchmarks did not finish: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:])
