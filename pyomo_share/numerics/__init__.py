"""Linear algebra and barrier problems, which both the sub-systems and the coordinator use."""
