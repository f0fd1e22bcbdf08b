"""Reading a report as a browser would, without one."""

import json
from collections import Counter, defaultdict
from html.parser import HTMLParser


class Page(HTMLParser):
    """`full_text` is all the text, `text[id]` that of one element, `tags` counts elements, and `links` has URLs."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.links, self._open_ids = defaultdict(str), Counter(), [], []
        self.full_text = ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag not in ("meta", "img", "input"):
            self._open_ids.append(dict(attributes).get("id"))

    def handle_endtag(self, tag):
        self._open_ids.pop()

    def handle_data(self, data):
        self.full_text += data
        for name in filter(None, self._open_ids):
            self.text[name] += data

    @property
    def tree(self):
        return json.loads(self.text["tree-data"])


def render_report(subject, directory):
    subject.report(directory / "report.html")
    return Page(directory / "report.html")
