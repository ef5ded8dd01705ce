"""Pictures of results. Nothing here uses pyplot, so no window or global figure is involved."""
