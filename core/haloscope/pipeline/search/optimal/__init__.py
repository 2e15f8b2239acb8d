"""The optimal search: the residual baseline is measured, and treated as noise."""
