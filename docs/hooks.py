"""A MkDocs hook that lets the built manual show the scripts that its pages link to.

On GitHub a link to ../examples/name.py opens the file. Here each script becomes a page.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

EXAMPLES = Path(__file__).parent.parent / "examples"


def on_files(files, config):
    for script in sorted(EXAMPLES.glob("*.py")):
        page = f"# {script.name}\n\n```python\n{script.read_text('utf-8')}```\n"
        name, unlisted = f"examples/{script.stem}.md", InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name, content=page, inclusion=unlisted))
    return files


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)
