"""Follows the links of an installed manual."""

import re


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def prose(page):
    return re.sub(r"^ *```.*?^ *```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def dead_links(directory):
    """The links to a file that is not under the directory, or to a heading that a page lacks."""
    links = [(page, link) for page in directory.rglob("*.md")
             for link in re.findall(r"\]\((?!https?:)([^)\s]+)", prose(page))]
    assert links, f"{directory} has no manual"
    dead = []
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or anchor and anchor not in anchors(target):
            dead.append(f"{page.name}: {link}")
    return dead
