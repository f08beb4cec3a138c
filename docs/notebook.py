"""Makes tutorial.ipynb from tutorial.md: python docs/notebook.py"""

import re
from pathlib import Path

import nbformat

DOCS = Path(__file__).parent


def notebook_of(page: str) -> nbformat.NotebookNode:
    """Turn a page into cells, without the outputs that it shows. A figure is shown in place of being saved."""
    page = re.sub(r"(```python\n[^`]*```)\s*```text\n[^`]*```", r"\1", page)
    page = re.sub(r"!\[.*\)\n", "", page)
    page = re.sub(r"Then paste the Python blocks.*? in order\.", "Then run the cells in order.", page)
    cells = []
    for k, part in enumerate(re.split(r"```python\n(.*?)```", page, flags=re.DOTALL)):
        if k % 2:
            cell = nbformat.v4.new_code_cell(re.sub(r"\.savefig\(.*\)$", "", part.strip()))
        else:
            cell = nbformat.v4.new_markdown_cell(part.strip())
        cell.id = f"cell-{k}"
        cells.append(cell)
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


if __name__ == "__main__":
    nbformat.write(notebook_of((DOCS / "tutorial.md").read_text(encoding="utf-8")), DOCS / "tutorial.ipynb")
