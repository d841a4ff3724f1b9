"""These MkDocs hooks build the site from pages that are written to be read as plain Markdown in the repository.

The README becomes the home page, a spec that a page links to becomes a highlighted page, and the menu lists every page.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
SECTIONS = {"Guide": "guide", "Reference": "reference", "The project": ""}
EXAMPLE_FOLDERS = ["specs", "reports"]
SPEC_SUFFIXES = (".contract", ".book")
LINK = re.compile(r"\]\((?!https?:)([^)#]+)")
NAMED_FENCE = re.compile(r"^```(\w+) (\S+)$", re.MULTILINE)


def on_files(files, config):
    pages = [file.src_uri for file in files.documentation_pages()]
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    config.nav = [{"Home": "index.md"}, *menu(pages, readme)]
    files.append(File.generated(config, "index.md", content=readme))
    for folder in EXAMPLE_FOLDERS:
        for path in [ROOT / folder, *sorted((ROOT / folder).rglob("*"))]:
            files.append(example(path, config))
    return files


def menu(pages, readme):
    """Each section's pages, in the order of the README's last links to them. Those that it lacks come last."""

    def place(page):
        position = readme.rfind(f"(docs/{page})")
        return (position < 0, position, page)

    ordered = sorted(pages, key=place)
    folders = [posixpath.dirname(page) for page in ordered]
    others = {folder.capitalize(): folder for folder in folders if folder not in SECTIONS.values()}
    for title, folder in (SECTIONS | others).items():
        yield {title: [page for page in ordered if posixpath.dirname(page) == folder]}


def example(path, config):
    """A folder of examples becomes a list of its files, and a spec becomes a page. Any other file is copied."""
    name = path.relative_to(ROOT).as_posix()
    if path.is_dir():
        entries = [f"- [{entry.name}]({entry.name})" for entry in sorted(path.iterdir()) if entry.suffix != ".baseline"]
        content = "\n".join([f"# {name}", "", *entries])
    elif path.suffix in SPEC_SUFFIXES:
        content = f"# {name}\n\n```contract\n{path.read_text(encoding='utf-8')}```\n"
    else:
        return File.generated(config, name, abs_src_path=str(path))
    return File.generated(config, site_path(name), content=content, inclusion=InclusionLevel.NOT_IN_NAV)


def site_path(name):
    """Where a file of the repository is, among the site's sources."""
    if name == "README.md":
        return "index.md"
    if (ROOT / name).is_dir():
        return f"{name}/index.md"
    return f"{name}.md" if name.endswith(SPEC_SUFFIXES) else name.removeprefix("docs/")


def on_page_markdown(markdown, page, config, files):
    folder_in_site = posixpath.dirname(page.file.src_uri)
    folder_in_repository = folder_in_site if page.file.generated_by else posixpath.join("docs", folder_in_site)

    def relink(link):
        target = posixpath.normpath(posixpath.join(folder_in_repository, link[1]))
        return "](" + posixpath.relpath(site_path(target), folder_in_site or ".")

    return NAMED_FENCE.sub(titled_fence, LINK.sub(relink, markdown))


def titled_fence(fence):
    """A block that is marked with a file's name shows that name as its title."""
    language, name = fence.groups()
    return f"```{language}" if name == "fragment" else f'```{language} title="{name}"'
