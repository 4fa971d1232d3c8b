"""A slow, plain reader of vfar archives that follows spec/format.md, to show that the spec suffices."""
