"""Where a table's variance goes: what it would be without data, and keeping the backbone's."""
