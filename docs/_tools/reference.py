"""A Sphinx extension that makes the reference from the names in ``api.md`` and their docstrings.

It also makes the README the first page, with its table of pages as the site's navigation.
"""

import re
from operator import attrgetter
from pathlib import Path

import pyro_isb

DOCS = Path(__file__).parents[1]
_ELSEWHERE = {"History": "history", "HalfIteration": "history", "Summary": "diagnostics.summary"}
_ROW = re.compile(r"^\| (`[^|]*)\|[^|]*\|(?:([^|\n]*)\|)?$", re.MULTILINE)


def listed():
    """Return, by the heading of ``api.md``, each public name's full path and its members."""
    sections = (DOCS / "api.md").read_text(encoding="utf-8").split("\n## ")[1:]
    found = {}
    for section in sections:
        for names, members in _ROW.findall(section):
            for name in re.findall(r"`([\w.]+)`", names):
                entries = found.setdefault(section.partition("\n")[0], {})
                entries[full_path(name)] = re.findall(r"`(\w+)`", members)
    return found


def full_path(name):
    return ".".join(filter(None, ["pyro_isb", _ELSEWHERE.get(name), name]))


def resolved(path):
    """Return the object at a full path."""
    __import__(path.rpartition(".")[0])
    return attrgetter(path.partition(".")[2])(pyro_isb)


def page_name(heading):
    return re.sub(r"\W+", "_", heading.lower())


def write_pages(app):
    (folder := DOCS / "reference").mkdir(exist_ok=True)
    for heading, entries in listed().items():
        lines = [heading, "=" * len(heading), ""]
        for path, members in entries.items():
            kind = "class" if isinstance(resolved(path), type) else "function"
            lines += [f".. auto{kind}:: {path}"]
            lines += [f"   :members: {', '.join(members)}"] * bool(members) + [""]
        text = ".. currentmodule:: pyro_isb\n\n" + "\n".join(lines)
        (folder / f"{page_name(heading)}.rst").write_text(text, encoding="utf-8")


def with_links(row):
    """Return a row of ``api.md`` in which the names and their members link to the reference."""
    _, names, purpose, *members = row[0].split("|")
    owner = full_path(re.search(r"`([\w.]+)`", names)[1])
    names = re.sub(r"`([\w.]+)`", lambda m: f"{{py:obj}}`{m[1]} <{full_path(m[1])}>`", names)
    members = [re.sub(r"`(\w+)`", rf"{{py:obj}}`\1 <{owner}.\1>`", cell) for cell in members]
    return "|".join(["", names, purpose, *members])


def first_page():
    """Return the README, with one part of the navigation for each row of its last table."""
    text = (DOCS.parent / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    text = re.sub(r"\[([^]]+)\]\((LICENSE|CITATION\.cff)\)", r"{download}`\1 <../\2>`", text)
    for caption, links in re.findall(r"^\| (\w[^|]*) \| (\[.*\.md\)) \|$", text, re.MULTILINE):
        pages = "\n".join(re.findall(r"\((\w+)\.md\)", links))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    return text


def rewrite(app, name, source):
    if name == "index":
        source[0] = first_page()
    if name == "api":
        source[0] = _ROW.sub(with_links, source[0])
        pages = "\n".join(f"reference/{page_name(heading)}" for heading in listed())
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def find_in_package(app, env, node, text):
    """Let a docstring in a submodule name the package's own classes, such as ``Bridge``."""
    domain = env.get_domain("py")
    for found in domain.find_obj(env, "pyro_isb", None, node["reftarget"], None, 1)[:1]:
        return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", found[0], node, text)
    return None


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", rewrite)
    app.connect("missing-reference", find_in_package)
