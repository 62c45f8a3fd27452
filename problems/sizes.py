"""The limit on settings that are too large only together."""

_MOST_ENTRIES = 50_000_000  # Each parameter has its own vector or matrix on the mesh.


def check_mesh(setting: str, value: int, mesh_nodes: int, parameters: int) -> None:
    """Refuse a mesh of about so many nodes, which `setting` sets, for so many parameters."""
    if mesh_nodes * parameters > _MOST_ENTRIES:
        raise ValueError(
            f"{setting}={value} and parameters={parameters} are too large together: the mesh's "
            f"{mesh_nodes:,} nodes times the parameters must be at most {_MOST_ENTRIES:,}"
        )
