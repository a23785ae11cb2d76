"""Fill the manual's tables from finished benchmarks: python docs/fill_results.py FOLDER.

A page marks a place with `<!-- results: run/name -->` and `<!-- end -->`, and gets FOLDER/run/tables/name.md there.
`run` alone stands for `run/run`. With `headline` after it, the page gets the first table and its caption alone.
A page that shows `name.svg` gets that figure too.
"""

import re
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
MARKED = re.compile(r"(<!-- results: (\S+)( headline)? -->\n).*?(<!-- end -->)", re.DOTALL)


def fill(page: Path, folder: Path) -> None:
    def table(marked: re.Match[str]) -> str:
        run, _, name = marked[2].partition("/")
        source = folder / run / "tables" / f"{name or run}.md"
        if not source.exists():
            print(f"{page.name}: kept {marked[2]} as it was, since {source} does not exist")
            return marked[0]
        if f"({(figure := source.with_suffix('.svg')).name})" in before:
            shutil.copyfile(figure, page.with_name(figure.name))
        parts = source.read_text(encoding="utf-8").strip().split("\n\n")
        return "\n".join([marked[1], *(f"{part}\n" for part in parts[: 2 if marked[3] else None]), marked[4]])

    before = page.read_text(encoding="utf-8")
    if (after := MARKED.sub(table, before)) != before:
        page.write_text(after, encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for each in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))):
        fill(each, Path(sys.argv[1]))
