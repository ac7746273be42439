"""A second reading of a Dask array. No other file touches what is private to Dask.

Without those insides an array is read once, which needs more memory and gives the same values.
``tests/denoising/test_lazy.py`` then fails.
"""

import uuid
from typing import Any

import dask.array as da
from dask.highlevelgraph import HighLevelGraph


def read_again(array: Any, after: Any) -> Any:
    """The same array from a copy of its tasks, which start only when ``after`` is done.

    ``dask.graph_manipulation.bind`` is meant for this, but its copies keep their old inputs.
    """
    try:
        from dask._task_spec import Alias, DataNode, Task, TaskRef, convert_legacy_graph
    except ImportError:
        return array
    nodes, token = convert_legacy_graph(dict(array.dask)), uuid.uuid4().hex
    in_cluster = (array.name, *[0] * array.ndim) not in nodes
    # Other kinds, such as the barrier of a shuffle between workers, cannot be renamed.
    if in_cluster or any(type(node) not in (Alias, DataNode, Task) for node in nodes.values()):
        return array
    names = {
        key: (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}"
        for key in nodes
    }
    tasks: dict[Any, Any] = {}
    for key, node in nodes.items():
        name = names[key]
        if isinstance(node, Alias):
            tasks[name] = Alias(name, names.get(node.target, node.target))
        elif node.dependencies:
            tasks[name] = node.substitute(names, key=name)
        else:
            tasks[name] = Task(name, _first, node, TaskRef(after.key))
    name = f"{array.name}-{token}"
    graph = HighLevelGraph.from_collections(name, tasks, [after])
    return da.Array(graph, name, array.chunks, meta=array)


def _first(value: Any, _: object) -> Any:
    return value
