"""A Markdown extension for the manual's site: formulas, and links that leave docs/."""

import re

from markdown import Extension
from markdown.inlinepatterns import InlineProcessor
from markdown.treeprocessors import Treeprocessor
from math_core import LatexToMathML

DISPLAYED = r"(?<!\\)\$\$([^$]+)\$\$"
# With the punctuation on either side, which must stay on the formula's line.
INLINE = r"(\(?)(?<![\\$])\$(?!\s)([^$]+)(?<!\s)\$([).,;:]*)"
WIDE_SPACE = re.compile(r"\\q?quad\b")


class Formulas(InlineProcessor):
    """`$...$` and `$$...$$` become MathML, which needs no script. Bad LaTeX stops the build."""

    def __init__(self, md):
        super().__init__(f"{DISPLAYED}|{INLINE}", md)
        self.convert = LatexToMathML().convert_with_local_state

    def handleMatch(self, match, data):
        displayed, before, inline, after = match.groups()
        if displayed:
            # A formula cannot wrap, but a row of them can: break at each wide space.
            parts = [displayed] if r"\begin" in displayed else WIDE_SPACE.split(displayed)
            row = "".join(self.convert(part, displaystyle=True) for part in parts)
            html = f'<span class="formula">{row}</span>'
        else:
            formula = self.convert(inline, displaystyle=False)
            html = f'<span class="unbroken">{before}{formula}{after}</span>'
        return self.md.htmlStash.store(html), *match.span()


class SourceLinks(Treeprocessor):
    """A link such as ../examples/x.py works in a checkout. The site has only its text."""

    def run(self, root):
        for link in root.iter("a"):
            if link.get("href", "").startswith("../"):
                link.tag = "span"
                link.attrib.clear()


class Manual(Extension):
    def extendMarkdown(self, md):
        # After code spans, and before backslash escapes and emphasis.
        md.inlinePatterns.register(Formulas(md), "formulas", 185)
        # After links are parsed, and before Zensical rewrites their targets.
        md.treeprocessors.register(SourceLinks(md), "source_links", 15)


def makeExtension(**options):
    return Manual(**options)
