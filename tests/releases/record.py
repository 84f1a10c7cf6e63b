"""Save the code of a release's manual, for the test beside this file. Usage: python record.py COMMIT"""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=HERE.parents[1], capture_output=True, text=True, check=True).stdout


if __name__ == "__main__":
    commit = sys.argv[1]
    pages = []
    for path in git("ls-tree", "-r", "--name-only", commit, "README.md", "docs").splitlines():
        text = git("show", f"{commit}:{path}") if path.endswith(".md") else ""
        if blocks := re.findall(r"```python\n(.*?)```\n", text, re.DOTALL):
            shown = re.findall(
                r"^(\w+Warning):", "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL)), re.MULTILINE
            )
            pages.append(" ".join(["# page:", path, *shown]) + "\n" + "\n".join(blocks))
    (HERE / "manual.txt").write_text(f"# The manual of {commit}\n" + "".join(pages), encoding="utf-8")
