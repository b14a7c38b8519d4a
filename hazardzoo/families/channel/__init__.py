"""Ion-channel gating, from raw patch-clamp currents."""
