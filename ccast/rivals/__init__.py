"""The forecasters that C-CAST is measured against."""
