"""Cutting a request into jobs and tiles. A plan depends on no machine's cores or memory."""
