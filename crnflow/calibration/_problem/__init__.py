"""The one problem under ``fit``, ``Objective`` and PEtab: runs, what is read of them, and how far that is from the data."""
