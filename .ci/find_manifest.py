"""Follow an installed copy's entry point to its manifest, as napari does."""

import sys
from importlib import metadata, resources

(entry,) = metadata.entry_points(group="napari.manifest", name="tv-param")
package, _, name = entry.value.partition(":")
if not resources.files(package).joinpath(name).is_file():
    sys.exit(f"the installed package lacks {name}")
