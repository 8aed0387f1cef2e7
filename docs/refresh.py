"""Run the manual's code, and rewrite the output and the figure that follow each block: python docs/refresh.py"""

import contextlib
import io
import re
import warnings
from pathlib import Path

from matplotlib import pyplot as plt

DOCS = Path(__file__).parent
BLOCK = re.compile(r"(?ms)^```(python|text)\n(.*?)^```|^!\[[^\]]*\]\((?:docs/)?(figures/\w+\.png)\)")


def refresh(page):
    namespace, printed = {}, io.StringIO()

    def visit(match):
        kind, body, figure = match.groups()
        if kind == "python":
            with contextlib.redirect_stdout(printed):
                exec(body, namespace)
        elif kind == "text":
            text = printed.getvalue()
            printed.seek(0)
            printed.truncate()
            return f"```text\n{text}```"
        elif plt.get_fignums():
            plt.savefig(DOCS / figure, dpi=90, bbox_inches="tight")
            plt.close("all")
        return match.group()

    page.write_text(BLOCK.sub(visit, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for path in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        refresh(path)
