"""The napari plugin. napari finds it through ``napari.yaml``, and none of its names is public.

Only ``panel`` and ``form`` need napari and Qt.
"""
