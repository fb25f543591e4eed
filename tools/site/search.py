"""Make the search work when the site is opened from the disk, with no server.

A browser lets such a page run scripts, but not fetch the index or start a worker from a file. So both are
also written as scripts. The theme's own `offline` plugin does this with a script from the network.
"""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority

_FROM_DISK = """if (location.protocol === "file:") {
  const source = URL.createObjectURL(new Blob([SOURCE], {type: "text/javascript"}));
  window.Worker = class extends Worker { constructor() { super(source); } };
}
"""


@event_priority(-100)  # After the search plugin has written its index.
def on_post_build(config: MkDocsConfig) -> None:
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text(encoding="utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", encoding="utf-8")
    (worker,) = site.glob("assets/javascripts/workers/search.*.min.js")
    script = _FROM_DISK.replace("SOURCE", json.dumps(worker.read_text(encoding="utf-8")))
    (site / "search/from_disk.js").write_text(script, encoding="utf-8")
