"""What the site adds to the pages in the repository: the README as its home, and model files shown in place."""

import re
import textwrap
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown, **_):
    def shown(link):
        block = f"```toml\n{(ROOT / link[2]).read_text()}```"
        return f'??? note "{link[1]}"\n\n{textwrap.indent(block, "    ")}'

    return re.sub(r"(?m)^\[(.*)\]\(\.\./(configs/.*\.toml)\)$", shown, markdown)
