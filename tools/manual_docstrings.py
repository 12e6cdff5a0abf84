"""A Griffe extension that fits the public docstrings to the reference page."""

import re

import griffe


class Reference(griffe.Extension):
    def on_package(self, *, pkg, **_):
        mention = re.compile(f"`({'|'.join(map(str, pkg.exports))})`")
        for name in pkg.exports:
            public = pkg[str(name)].final_target
            docstring = public.docstring
            # Griffe reads doctests only under the plural.
            text = re.sub(r"^Example:$", "Examples:", docstring.value, flags=re.MULTILINE)
            if public.is_class:
                text = _with_properties(text, public)
            docstring.value = mention.sub(rf"[`\1`][{pkg.name}.\1]", text)
            _drop_types(docstring)


def _with_properties(text, cls):
    """List a class's properties after its fields, as a user reads both alike."""
    rows = "".join(
        f"\n  {name}: {' '.join(member.docstring.value.split())}"
        for name, member in cls.members.items()
        if "property" in member.labels and member.is_public and member.docstring
    )
    return re.sub(r"^Attributes:(\n .*)+", lambda m: m[0] + rows, text, flags=re.MULTILINE)


def _drop_types(docstring):
    """The signature shows them already, and here they would name private modules."""
    docstring.parser = "google"
    docstring.parser_options = {
        "returns_multiple_items": False,
        "returns_named_value": False,
        "warn_missing_types": False,
        "warn_unknown_params": not docstring.parent.is_class,  # a dataclass has no __init__ yet
    }
    for place, section in enumerate(docstring.parsed):
        if section.kind.value in ("parameters", "attributes"):
            for item in section.value:
                item.annotation = item.value = None
        elif section.kind.value == "returns":
            text = f"**Returns:** {' '.join(section.value[0].description.split())}"
            docstring.parsed[place] = griffe.DocstringSectionText(text)
